import * as v from 'valibot'
import { ConfigError, parseOptions } from '../core/parse-options.js'
import { type CallOptions, callOptionsSchema } from '../options/options.js'
import { flag, httpMethod, oneOf, section } from '../support/schema.js'
import { quote } from '../support/text/quote.js'
import { messageOf } from '../support/thrown.js'
import type { CollectionFormat } from './parameters.js'
import { headerValue } from './settings.js'
import { isStandardSchema, type StandardSchema } from './standard-schema.js'
import { Template } from './template.js'

export interface EndpointOptions extends Pick<CallOptions, 'timeout' | 'retry' | 'hedge' | 'idempotent'> {
  /** Narrows the path parameters, which the template already names. */
  readonly params?: StandardSchema
  readonly query?: StandardSchema
  readonly headers?: StandardSchema
  readonly cookies?: StandardSchema
  readonly body?: StandardSchema
  /** The body of a 2xx response. */
  readonly response?: StandardSchema
  /** The body of any other response, for `isError`. */
  readonly error?: StandardSchema
  /** Of the request body. Default: by the kind of value, and JSON for objects. */
  readonly contentType?: string
  /** The Accept header. Default: any type. */
  readonly accept?: string
  /** How to read a 2xx body. Default: by its Content-Type. */
  readonly responseType?: 'json' | 'text' | 'bytes' | 'stream'
  /** How lists go into the query and into forms. Default `exploded`: `a=1&a=2`. */
  readonly collectionFormat?: CollectionFormat
  /** Overrides the client's. */
  readonly dismiss404?: boolean
}

export interface Endpoint<Path extends string = string, Options extends EndpointOptions = EndpointOptions> {
  readonly method: string
  readonly path: Path
  readonly options: Options
}

type NoOptions = Record<never, never>

const schema = v.custom<StandardSchema>(
  isStandardSchema,
  'must be a Standard Schema, such as one of zod or valibot, or typed()',
)
const mediaType = v.pipe(headerValue, v.regex(/^[^\s/]+\/[^\s/]/, 'must be a media type such as "application/json"'))
const { timeout, retry, hedge, idempotent } = callOptionsSchema.entries

const optionsSchema = section({
  params: schema,
  query: schema,
  headers: schema,
  cookies: schema,
  body: schema,
  response: schema,
  error: schema,
  contentType: mediaType,
  accept: mediaType,
  responseType: oneOf(['json', 'text', 'bytes', 'stream']),
  collectionFormat: oneOf(['exploded', 'csv', 'ssv', 'tsv', 'pipes']),
  dismiss404: flag,
  timeout,
  retry,
  hedge,
  idempotent,
})

/** An endpoint once it is checked. */
export interface Definition extends EndpointOptions {
  readonly method: string
  readonly template: Template
}

/** Throws `INVALID_CONFIG`. */
export function define({ method, path, options }: Endpoint, name: string): Definition {
  const subject = `endpoint ${quote(name)}`
  const checked = parseOptions(optionsSchema, options, subject)
  const verb = parseOptions(httpMethod, method, `method of ${subject}`)
  try {
    return { ...checked, method: verb, template: new Template(path) }
  } catch (error) {
    throw new ConfigError(subject, [{ path: ['path'], message: `${quote(path)} ${messageOf(error)}` }])
  }
}

/** Describes an endpoint of any HTTP method. */
export function endpoint<Path extends string, const Options extends EndpointOptions = NoOptions>(
  method: string,
  path: Path,
  options: Options = {} as Options,
): Endpoint<Path, Options> {
  return { method, path, options }
}

function describerOf(method: string) {
  return <Path extends string, const Options extends EndpointOptions = NoOptions>(path: Path, options?: Options) =>
    endpoint<Path, Options>(method, path, options)
}

export const get = describerOf('GET')
export const head = describerOf('HEAD')
export const post = describerOf('POST')
export const put = describerOf('PUT')
export const patch = describerOf('PATCH')
export const del = describerOf('DELETE')

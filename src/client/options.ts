import * as v from 'valibot'
import { ConfigError, parseOptions } from '../core/parse-options.js'
import { callback, dictionary, isRecord, oneOrMany, section, strict, text } from '../support/schema.js'
import { hintFor } from '../support/text/nearest.js'
import type { Codec, Codecs } from './codecs.js'
import type { Endpoint } from './endpoint.js'
import type { HttpStatusError } from './errors.js'
import type { ClientRequest, ClientResponse } from './messages.js'
import type { Args } from './request.js'
import { clientSettingsSchema } from './settings.js'
import type { Endpoints, Fallbacks } from './types.js'

/** Runs once for a call, before its first attempt. What it throws fails the call. */
export type RequestInterceptor = (request: ClientRequest) => unknown

/** Sees the decoded response before its status and schema are checked, and may change its status and body in place. */
export type ResponseInterceptor = (response: ClientResponse, request: ClientRequest) => unknown

/** Returns the error to throw instead, or `undefined` to keep this one. */
export type ErrorDecoder = (error: HttpStatusError) => unknown

export interface ClientOptions<All extends Endpoints, Dismiss404 extends boolean = false>
  extends v.InferInput<typeof clientSettingsSchema> {
  readonly service: string
  /** Its key under the balancer's `clients` option. Default: the service. */
  readonly name?: string
  readonly endpoints: All
  /** A 404 gives `undefined` instead of an error. Default false. */
  readonly dismiss404?: Dismiss404
  /** By media type, such as `application/xml` or `text/*`. */
  readonly codecs?: Codecs
  readonly onRequest?: RequestInterceptor | readonly RequestInterceptor[]
  readonly onResponse?: ResponseInterceptor | readonly ResponseInterceptor[]
  readonly errorDecoder?: ErrorDecoder
  /** By endpoint: gives the result of a call that failed. */
  readonly fallback?: NoInfer<Fallbacks<All, Dismiss404>>
}

const endpointSchema = v.custom<Endpoint>(
  (value) => isRecord(value) && typeof value.path === 'string' && 'options' in value,
  'must be an endpoint, such as get("/orders/{id}")',
)

const codecSchema = v.custom<Codec>(
  (value) => isRecord(value) && [value.encode, value.decode].some((method) => typeof method === 'function'),
  'must have encode() or decode()',
)

const mediaRange = v.pipe(
  text,
  v.regex(/^[\w.+-]+\/(?:[\w.+-]+|\*)$/, 'must be a media type without parameters'),
  v.toLowerCase(),
)

const optionsSchema = strict({
  service: text,
  endpoints: dictionary(endpointSchema),
  ...clientSettingsSchema.entries,
  ...section({
    name: text,
    codecs: v.record(mediaRange, codecSchema, 'must be an object with media types as its keys'),
    onRequest: oneOrMany(callback<RequestInterceptor>()),
    onResponse: oneOrMany(callback<ResponseInterceptor>()),
    errorDecoder: callback<ErrorDecoder>(),
    fallback: dictionary(callback<(cause: unknown, args: Args) => unknown>()),
  }).entries,
})

export type CheckedOptions = ReturnType<typeof checkOptions>

/** Throws `INVALID_CONFIG`. */
export function checkOptions(options: unknown) {
  const parsed = parseOptions(optionsSchema, options, 'client options')
  const { service, name = service, endpoints, codecs = {}, onRequest = [], onResponse = [], ...rest } = parsed
  const { errorDecoder, fallback = {}, ...settings } = rest
  const keys = Object.keys(endpoints)
  const strays = Object.keys(fallback).filter((key) => !keys.includes(key))
  if (strays.length > 0) {
    const issueOf = (key: string) => ({
      path: ['fallback', key],
      message: `is not an endpoint${hintFor(key, keys)}`,
    })
    throw new ConfigError('client options', strays.map(issueOf))
  }
  const fallbacks = new Map(Object.entries(fallback))
  return { service, name, endpoints, codecs, onRequest, onResponse, errorDecoder, fallbacks, settings }
}

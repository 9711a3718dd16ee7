// The options that several adapters share.
import * as v from 'valibot'
import { createEnvironment, type Environment } from '../../core/environment.js'
import type { Logger } from '../../core/logger.js'
import { loggerSchema } from '../../core/logger.js'
import { parseOptions } from '../../core/parse-options.js'
import { duration, flag, isRecord, list, positiveDuration, strict, text } from '../../support/schema.js'
import { networkEntries } from '../registration/own-address.js'

/** Shorter than a call's wait for discovery, so that the caller hears the registry's failure and not just a timeout. */
export const timeoutEntry = v.optional(positiveDuration, '3s')

export const registryEntries = {
  ...networkEntries,
  timeout: timeoutEntry,
  failFast: v.optional(flag, true),
  recoveryGrace: v.optional(duration, '30s'),
}

export type RegistrySettings = v.InferOutput<v.ObjectSchema<typeof registryEntries, undefined>>

/** A token read from a file ends with a newline, which no header may hold. */
export const secretToken = v.pipe(text, v.trim(), v.regex(/^[!-~]+$/, 'must be printable ASCII without spaces'))

export const credentialEntries = { username: v.optional(text), password: v.optional(text) }

/** Refuses a username without a password, and the reverse. */
export function withPairedCredentials<
  Schema extends v.GenericSchema<unknown, { username?: string; password?: string }>,
>(schema: Schema): Schema {
  const paired = v.check<v.InferOutput<Schema>, string>(
    ({ username, password }) => (username === undefined) === (password === undefined),
    'username and password must be given together',
  )
  return v.pipe(schema, paired) as unknown as Schema
}

/** `undefined` unless the text is an http or https URL, or a bare `host:port`. A bare host gets `defaultPort`. */
export function parseServerUrl(address: string, defaultPort: number): URL | undefined {
  const bare = !address.includes('://')
  const url = URL.parse(bare ? `http://${address}` : address)
  if (!url || !/^https?:$/.test(url.protocol) || url.search || url.hash) return undefined
  if (bare && !/^[^/]*:\d+(\/|$)/.test(address)) url.port = String(defaultPort)
  return url
}

/** One or more addresses: a list, or text with commas as in Spring's settings. */
export function addressList(isValid: (address: string) => boolean, message: string) {
  return v.pipe(
    v.union([v.string(), list(v.string(message))], message),
    v.transform((given) =>
      [given]
        .flat()
        .flatMap((part) => part.split(','))
        .map((address) => address.trim())
        .filter(Boolean),
    ),
    v.check((addresses) => addresses.length > 0 && addresses.every(isValid), message),
  )
}

/** What a factory takes: the schema's data, which a file can hold too, and a logger, which only code can give. */
export type AdapterOptions<Schema extends v.GenericSchema> = v.InferInput<Schema> & {
  /** Hears about registrations and connections. What concerns a watch goes to the balancer's logger. */
  readonly logger?: Logger
}

export function parseAdapterOptions<Schema extends v.GenericSchema>(
  schema: Schema,
  options: unknown,
  factory: string,
): { settings: v.InferOutput<Schema>; environment: Environment } {
  const subject = `${factory} options`
  const { logger, ...data } = isRecord(options) ? options : { logger: undefined }
  return {
    settings: parseOptions(schema, isRecord(options) ? data : options, subject),
    environment: createEnvironment(parseOptions(strict({ logger: v.optional(loggerSchema) }), { logger }, subject)),
  }
}

/** Finds a service's own options, whatever the letter case of its name. */
export function byServiceName<Options>(
  services: Readonly<Record<string, Options>>,
): (name: string) => Options | undefined {
  const lowered = new Map(Object.entries(services).map(([name, options]) => [name.toLowerCase(), options]))
  return (name) => lowered.get(name.toLowerCase())
}

// The parts of the settings that are read once, at the start: the listeners and Redis.
import * as v from 'valibot'
import { positiveDuration, scalarText, text } from '../../support/schema.js'
import {
  commaList,
  dataSize,
  flagOr,
  lenient,
  looseInteger,
  looseName,
  relaxed,
  unsupported,
  untyped,
} from './relaxed.js'

const anyPort = looseInteger(0, 65535)
const optionalText = v.optional(scalarText)
const USE_PEM = 'give certificate and certificate-private-key, or a PKCS #12 key-store'

/** Each file is a path, or the PEM text itself. */
const sslSchema = relaxed({
  enabled: flagOr(true),
  certificate: optionalText,
  certificatePrivateKey: optionalText,
  keyStore: optionalText,
  keyStorePassword: optionalText,
  keyStoreType: v.optional(looseName(['PKCS12'])),
  keyAlias: optionalText,
  keyPassword: optionalText,
  trustCertificate: optionalText,
  clientAuth: v.optional(looseName(['none', 'want', 'need']), 'none'),
  bundle: unsupported(USE_PEM),
})

export const serverSchema = lenient({
  port: v.optional(anyPort, 8080),
  /** Default: every interface. */
  address: v.optional(text),
  ssl: v.optional(sslSchema),
  /** Beside HTTP/1.1, on the same port. */
  http2: v.optional(lenient({ enabled: flagOr(false) }), {}),
  maxHttpRequestHeaderSize: v.optional(dataSize),
  /** Its name in Spring Boot 2. */
  maxHttpHeaderSize: v.optional(dataSize, '16KB'),
  error: v.optional(lenient({ includeMessage: v.optional(looseName(['never', 'always', 'on-param']), 'never') }), {}),
})

export const adminSchema = relaxed({
  port: anyPort,
  address: v.optional(text, '127.0.0.1'),
  /** Without it, nothing can be written. */
  token: v.optional(v.pipe(scalarText, v.minLength(16, 'must have at least 16 characters'))),
})

const nodes = v.optional(commaList(scalarText))

/** Many files name a Redis that the gateway has no use for, so what is wrong here is reported only once it has one. */
const topology = <Schema extends v.GenericSchema<unknown, object>>(schema: Schema) =>
  untyped(
    v.optional(
      v.union([
        v.pipe(
          v.picklist(['', 'false']),
          v.transform(() => undefined),
        ),
        v.fallback(schema, {}),
      ]),
    ),
  )

export const redisSchema = lenient({
  url: optionalText,
  host: v.optional(text, 'localhost'),
  port: v.optional(looseInteger(1, 65535), 6379),
  username: optionalText,
  password: optionalText,
  database: v.optional(looseInteger(0), 0),
  ssl: v.optional(
    v.union([flagOr(false), relaxed({ enabled: flagOr(false) })], 'must be true, false or { enabled }'),
    false,
  ),
  /** For each command, and for connecting. */
  timeout: v.optional(positiveDuration, '1s'),
  sentinel: topology(lenient({ master: optionalText, nodes, username: optionalText, password: optionalText })),
  cluster: topology(lenient({ nodes, maxRedirects: v.optional(looseInteger(0)) })),
})

export type ServerSettings = v.InferOutput<typeof serverSchema>
export type AdminSettings = v.InferOutput<typeof adminSchema>

export const maxHeaderSizeOf = (server: ServerSettings) => server.maxHttpRequestHeaderSize ?? server.maxHttpHeaderSize

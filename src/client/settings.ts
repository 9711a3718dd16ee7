// The settings of a client that are plain data, and so can come from a file and change live.
import * as v from 'valibot'
import { callOptionsSchema } from '../options/options.js'
import {
  dictionary,
  feature,
  flag,
  headerName,
  list,
  oneOf,
  oneOrMany,
  scalarText,
  section,
  text,
  wholeNumber,
} from '../support/schema.js'
import { HEADER_VALUE } from './parameters.js'
import { DOT_SEGMENT } from './template.js'

const LOG_LEVELS = ['none', 'basic', 'headers', 'full'] as const
export type LogLevel = (typeof LOG_LEVELS)[number]

const url = v.pipe(
  text,
  // Feign takes `host:port` for an HTTP address.
  v.transform((value) => (value.includes('://') ? value : `http://${value}`)),
  v.check((value) => {
    const parsed = URL.parse(value)
    return (
      parsed !== null &&
      /^https?:$/.test(parsed.protocol) &&
      !/[?#]/.test(value) &&
      !parsed.username &&
      !parsed.password
    )
  }, 'must be an http or https URL without credentials or a query'),
)

const path = v.pipe(
  v.string('must be text'),
  v.check(
    (value) => !/[?#{}\p{Surrogate}]/u.test(value) && !DOT_SEGMENT.test(value),
    'must be a plain path such as "/v1"',
  ),
)

export const headerValue = v.pipe(scalarText, v.regex(HEADER_VALUE, 'must be Latin-1 text on one line'))
const headersSchema = v.record(headerName, oneOrMany(headerValue), 'must be an object with header names as its keys')

export const clientSettingsSchema = section({
  /** A fixed address to call instead of the service's instances. */
  url,
  /** Goes before the path of every endpoint. */
  path,
  /** Overrides the service's timeouts, field by field. */
  timeout: callOptionsSchema.entries.timeout.wrapped,
  /** Sent unless the call sets the same name. */
  headers: headersSchema,
  /** Sent unless the call sets the same name. */
  query: dictionary(oneOrMany(scalarText)),
  /** A 404 gives `undefined` instead of an error. Default false. */
  dismiss404: flag,
  /** Default true. */
  followRedirects: flag,
  /** What goes to the logger's `debug`. Default `none`. */
  logLevel: oneOf(LOG_LEVELS),
  compression: section({
    /** Gzips request bodies. Default: off. */
    request: feature(
      section({
        /** In bytes. Default 2048. */
        minSize: wholeNumber(0),
        /** Default: text/xml, application/xml and application/json. */
        mediaTypes: list(v.pipe(text, v.toLowerCase())),
      }),
    ),
    /** Asks for compressed responses. Default false. */
    response: flag,
  }),
  /** The most that is read into memory of one response, after decompression. Default 32 MiB. */
  maxResponseBytes: wholeNumber(1),
})

export type ClientSettings = v.InferOutput<typeof clientSettingsSchema>

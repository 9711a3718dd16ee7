import * as v from 'valibot'
import { tlsSchema } from '../../support/net/tls.js'
import { dictionary, flag, list, oneOf, positiveDuration, section, strict, text } from '../../support/schema.js'
import { parseServerUrl, registryEntries, secretToken } from '../adapter/options.js'

export const parseConsulUrl = (url: string) => parseServerUrl(url.trim(), 8500)

const MINUTE = 60_000

const checkSchema = v.pipe(
  strict({
    ttl: v.optional(positiveDuration),
    path: v.optional(v.pipe(text, v.startsWith('/', 'must start with /'))),
    interval: v.optional(positiveDuration, '10s'),
    timeout: v.optional(positiveDuration, '5s'),
    headers: v.optional(dictionary(text), {}),
    tlsSkipVerify: v.optional(flag, false),
    deregisterAfter: v.optional(v.pipe(positiveDuration, v.minValue(MINUTE, 'must be at least 1m')), '1m'),
  }),
  v.check(({ ttl, path }) => ttl === undefined || path === undefined, 'must have a ttl or a path, not both'),
)

export const consulOptionsSchema = strict({
  ...registryEntries,
  url: v.pipe(
    text,
    v.check((url) => !!parseConsulUrl(url), 'must be a URL such as "http://127.0.0.1:8500"'),
  ),
  token: v.optional(secretToken),
  tls: v.optional(tlsSchema),
  datacenter: v.optional(text),
  namespace: v.optional(text),
  partition: v.optional(text),
  consistency: v.optional(oneOf(['default', 'stale', 'consistent']), 'default'),
  wait: v.optional(v.pipe(positiveDuration, v.maxValue(10 * MINUTE, 'must be at most 10m')), '30s'),
  passingOnly: v.optional(flag, false),
  queryTags: v.optional(list(text), []),
  /** For single services, in place of the above. */
  services: v.optional(dictionary(section({ datacenter: text, queryTags: list(text) })), {}),
  tags: v.optional(list(text), []),
  check: v.optional(checkSchema, {}),
})

export type ConsulSettings = v.InferOutput<typeof consulOptionsSchema>

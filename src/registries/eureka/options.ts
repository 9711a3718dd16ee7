import * as v from 'valibot'
import { tlsSchema } from '../../support/net/tls.js'
import { flag, positiveDuration, strict, text } from '../../support/schema.js'
import {
  addressList,
  credentialEntries,
  parseServerUrl,
  registryEntries,
  withPairedCredentials,
} from '../adapter/options.js'

export const parseEurekaUrl = (url: string) => parseServerUrl(url, 8761)

export const eurekaOptionsSchema = v.pipe(
  withPairedCredentials(
    strict({
      ...registryEntries,
      url: addressList((url) => !!parseEurekaUrl(url), 'must be one or more URLs such as "http://eureka:8761/eureka"'),
      ...credentialEntries,
      tls: v.optional(tlsSchema),
      interval: v.optional(positiveDuration, '10s'),
      preferIpAddress: v.optional(flag, false),
      zone: v.optional(text),
      heartbeat: v.optional(positiveDuration, '30s'),
      lease: v.optional(positiveDuration, '90s'),
    }),
  ),
  v.check(({ heartbeat, lease }) => !(heartbeat >= lease), 'lease must be longer than heartbeat'),
)

export type EurekaSettings = v.InferOutput<typeof eurekaOptionsSchema>

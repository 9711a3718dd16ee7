import { Resolver } from 'node:dns/promises'
import * as v from 'valibot'
import { dictionary, flag, port, positiveDuration, section, strict, text } from '../../support/schema.js'
import { addressList, timeoutEntry } from '../adapter/options.js'

const nameTemplate = v.pipe(
  text,
  v.regex(/^([\w.-]|\{service\})+$/, 'must be a DNS name, in which {service} stands for the name of the service'),
)
const family = v.picklist([4, 6], 'must be 4 or 6')

function isNameServer(address: string): boolean {
  // Node aborts the whole process on port 0, and wraps one that is too high.
  const port = /^(?:\[.*\]|[^:]*):(.*)$/.exec(address)?.[1] ?? '53'
  if (!/^[1-9]\d*$/.test(port) || Number(port) > 65_535) return false
  try {
    new Resolver().setServers([address])
    return true
  } catch {
    return false
  }
}

export const dnsOptionsSchema = strict({
  name: v.optional(nameTemplate, '{service}'),
  port: v.optional(port),
  secure: v.optional(flag, false),
  family: v.optional(family),
  services: v.optional(dictionary(section({ name: nameTemplate, port, secure: flag, family })), {}),
  servers: v.optional(addressList(isNameServer, 'must be one or more IP addresses, each with an optional port')),
  interval: v.optional(positiveDuration, '10s'),
  timeout: timeoutEntry,
})

export type DnsSettings = v.InferOutput<typeof dnsOptionsSchema>

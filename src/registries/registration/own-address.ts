import { networkInterfaces } from 'node:os'
import * as v from 'valibot'
import { EvenkeelError } from '../../core/errors.js'
import { type IpAddress, parseCidr, parseIp } from '../../support/net/subnet.js'
import { list, text } from '../../support/schema.js'

export interface NetworkSettings {
  readonly preferredNetworks: readonly string[]
  readonly ignoredInterfaces: readonly string[]
}

const LINK_LOCAL = /^(169\.254\.|fe[89ab])/i

export const networkEntries = {
  preferredNetworks: v.optional(
    list(
      v.pipe(
        text,
        v.check((network) => !!parseNetwork(network), 'must be a network such as "10.0.0.0/8" or "10.0"'),
      ),
    ),
    [],
  ),
  ignoredInterfaces: v.optional(
    list(
      v.pipe(
        text,
        v.check((name) => !!parseName(name), 'must be a regular expression such as "veth.*"'),
      ),
    ),
    [],
  ),
}

/** The address to announce: one in the earliest preferred network, or else the first that others can reach. */
export function ownAddress(
  { preferredNetworks, ignoredInterfaces }: NetworkSettings,
  interfaces = networkInterfaces(),
): string {
  const candidates = Object.entries(interfaces)
    .filter(([name]) => !ignoredInterfaces.some((pattern) => parseName(pattern)?.test(name)))
    .flatMap(([, addresses = []]) => addresses)
    .sort((a, b) => a.family.localeCompare(b.family))
  const inside = (network: string) =>
    candidates.filter(({ address }) => {
      const ip = parseIp(address)
      return ip && parseNetwork(network)?.(ip)
    })
  const [chosen] =
    preferredNetworks.length > 0
      ? preferredNetworks.flatMap(inside)
      : candidates.filter(({ address, internal }) => !internal && !LINK_LOCAL.test(address))
  if (chosen) return chosen.address

  const found = candidates.map(({ address }) => address).join(', ') || 'none'
  const wanted = preferredNetworks.length > 0 ? 'is in preferredNetworks' : 'can be reached from another'
  const message = `No address of this machine ${wanted} (found ${found}). Give the registration a host`
  throw new EvenkeelError('REGISTRATION_FAILED', message)
}

/** CIDR, or the leading octets as Spring's `preferred-networks` has them. */
function parseNetwork(network: string): ((address: IpAddress) => boolean) | undefined {
  if (!/^\d+(\.\d+){0,2}\.?$/.test(network)) return parseCidr(network)
  const octets = network.split('.').filter(Boolean)
  return parseCidr(`${[...octets, 0, 0, 0].slice(0, 4).join('.')}/${octets.length * 8}`)
}

function parseName(pattern: string): RegExp | undefined {
  try {
    return new RegExp(`^(?:${pattern})$`)
  } catch {
    return undefined
  }
}

import { Address4, Address6 } from 'ip-address'

export interface IpAddress {
  readonly bits: 32 | 128
  readonly value: bigint
}

/** With an interface's name. */
const MAX_LENGTH = 100

/** `undefined` for anything but an IP address. An IPv4-mapped IPv6 address is read as IPv4. */
export function parseIp(text: string): IpAddress | undefined {
  if (text.length > MAX_LENGTH || text.includes('/')) return undefined
  const bare = text.replace(/^::ffff:(?=\d+\.)/i, '')
  try {
    if (bare.includes(':')) return { bits: 128, value: new Address6(bare).bigInt() }
    return { bits: 32, value: new Address4(bare).bigInt() }
  } catch {
    return undefined
  }
}

export function sharePrefix(a: IpAddress, b: IpAddress, prefix: number): boolean {
  return a.bits === b.bits && (a.value ^ b.value) >> BigInt(a.bits - prefix) === 0n
}

/** A test for membership of `10.0.0.0/8`, `fd00::/8` or one bare address; `undefined` if the text is none of these. */
export function parseCidr(text: string): ((address: IpAddress) => boolean) | undefined {
  const [, host = '', length] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? []
  const network = parseIp(host)
  if (!network) return undefined
  const prefix = length === undefined ? network.bits : Number(length)
  return prefix > network.bits ? undefined : (address) => sharePrefix(network, address, prefix)
}

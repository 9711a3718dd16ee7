import { networkInterfaces } from 'node:os'
import * as v from 'valibot'
import type { ServiceInstance } from '../core/instance.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { parseIp, sharePrefix } from '../support/net/subnet.js'
import { oneOrMany, section, text, wholeNumber } from '../support/schema.js'
import { preference, type Spillover } from './preference.js'
import type { StageContext } from './stage-context.js'

export const subnetSchema = section({
  /** Our own. Default: every address of this machine. */
  address: oneOrMany(
    v.pipe(
      text,
      v.check((address) => parseIp(address) !== undefined, 'must be an IP address'),
    ),
  ),
  /** How many leading bits must agree. Default `{ ipv4: 24, ipv6: 64 }`. */
  prefix: v.union(
    [wholeNumber(0, 128), section({ ipv4: wholeNumber(0, 32), ipv6: wholeNumber(0, 128) })],
    'must be a number or { ipv4, ipv6 }',
  ),
})

/** Prefers the instances whose IP address is in our subnet. A host name is never resolved, and counts as outside. */
export function subnet(
  delegate: ServiceInstanceListSupplier,
  { address = ownAddresses(), prefix = {} }: v.InferOutput<typeof subnetSchema>,
  spillover: Spillover | undefined,
  context: StageContext,
): ServiceInstanceListSupplier {
  const { ipv4 = 24, ipv6 = 64 } = typeof prefix === 'number' ? { ipv4: Math.min(prefix, 32), ipv6: prefix } : prefix
  const ours = address.flatMap((text) => parseIp(text) ?? [])
  // Parsing is slow, and most instances outlive many lists.
  const verdicts = new WeakMap<ServiceInstance, boolean>()

  const contains = (instance: ServiceInstance) => {
    let near = verdicts.get(instance)
    if (near === undefined) {
      const theirs = parseIp(instance.host)
      near = theirs !== undefined && ours.some((own) => sharePrefix(own, theirs, own.bits === 32 ? ipv4 : ipv6))
      verdicts.set(instance, near)
    }
    return near
  }
  const tier = { salt: 200, contains, whyOutside: () => 'it is outside our subnet' }
  return preference(delegate, 'subnet', [tier], spillover, context)
}

function ownAddresses(): string[] {
  return Object.values(networkInterfaces()).flatMap((entries = []) => entries.map(({ address }) => address))
}

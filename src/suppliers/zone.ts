import type * as v from 'valibot'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { scalarText, strict, text } from '../support/schema.js'
import { quote } from '../support/text/quote.js'
import { preference, type Spillover, type Tier } from './preference.js'
import { describeMetadata, type StageContext } from './stage-context.js'

/** An instance is in the level if its metadata has `value`, in any letter case, under `key`. */
export const levelSchema = strict({ key: text, value: scalarText })

/** Prefers the first level, such as the zone, and then each wider one, such as the region. */
export function zone(
  delegate: ServiceInstanceListSupplier,
  levels: readonly v.InferOutput<typeof levelSchema>[],
  spillover: Spillover | undefined,
  context: StageContext,
): ServiceInstanceListSupplier {
  const tiers = levels.map(({ key, value }, index) => {
    const ours = value.toLowerCase()
    return {
      salt: 100 + index,
      contains: ({ metadata }) => metadata[key] === value || metadata[key]?.toLowerCase() === ours,
      whyOutside: (instance) => `our ${key} is ${quote(value)}, and ${describeMetadata(instance, key)}`,
    } satisfies Tier
  })
  return preference(delegate, 'zone', tiers, spillover, context)
}

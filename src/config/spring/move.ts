import { type Key, type Property, placeOf, wholeStep } from '../properties/property.js'
import type { PropertyTree } from '../properties/property-tree.js'

/** The properties below a key of Spring's, as they are, below `to` among our own. */
export function move(tree: PropertyTree, to: readonly Key[], properties = tree.properties, minDepth = 1): Property[] {
  tree.accept(properties)
  return properties.flatMap((origin) => {
    const below = tree.stepsBelow(origin)
    const steps = [...to.map((key) => wholeStep(key, placeOf(origin).line)), ...below]
    return below.length >= minDepth ? [{ ...origin, steps, origin }] : []
  })
}

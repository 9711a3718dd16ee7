import type { InstanceList } from '../core/instance.js'
import { perList } from '../core/per-list.js'

/** A list's weights laid end to end, so that a point on the line picks an index in proportion to its weight. */
class WeightLine {
  readonly total: number
  readonly even: boolean
  readonly #ends: Float64Array

  constructor(instances: InstanceList) {
    let total = 0
    this.#ends = Float64Array.from(instances, ({ weight }) => {
      total += weight
      return total
    })
    this.total = total
    this.even = instances.every(({ weight }) => weight === instances[0]?.weight)
  }

  /** `fraction` is in [0, 1). */
  draw(fraction: number): number {
    return this.#indexAt(fraction * this.total)
  }

  /** Like `draw`, on the line with the stretch of `taken` cut out. */
  drawOther(fraction: number, taken: number): number {
    const start = taken === 0 ? 0 : (this.#ends[taken - 1] as number)
    const width = (this.#ends[taken] as number) - start
    const point = fraction * (this.total - width)
    return this.#indexAt(point < start ? point : point + width)
  }

  #indexAt(point: number): number {
    let low = 0
    let high = this.#ends.length - 1
    if (this.even) return Math.min(high, Math.floor(point / (this.#ends[0] as number)))
    while (low < high) {
      const middle = (low + high) >>> 1
      if ((this.#ends[middle] as number) > point) high = middle
      else low = middle + 1
    }
    return low
  }
}

export const weightLineOf = perList((instances) => new WeightLine(instances))

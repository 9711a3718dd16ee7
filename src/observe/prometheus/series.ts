// prom-client keeps every series for good. These are limited in number, and go when their subject does.
import { Counter, Histogram } from 'prom-client'

export type Labels = Record<string, string>

/** Stands for every value that is beyond a limit. */
export const OTHER = 'OTHER'

export interface SeriesLimits {
  readonly maxSeries: number
  /** Called on each scrape. Gives the test of whether a series' service and instance still exist. */
  currentTest(): (labels: Labels) => boolean
}

export interface MetricDefinition {
  readonly name: string
  readonly help: string
  readonly labelNames: readonly string[]
}

export function boundedCounter(definition: MetricDefinition, limits: SeriesLimits) {
  const series = new SeriesSet(definition, limits)
  const metric: Counter = new Counter({ ...definition, registers: [], collect: () => series.prune(metric) })
  return { metric, count: (labels: Labels) => metric.inc(series.admit(labels)) }
}

export function boundedTimer(definition: MetricDefinition, buckets: readonly number[], limits: SeriesLimits) {
  const series = new SeriesSet(definition, limits)
  const collect = () => series.prune(metric)
  const metric: Histogram = new Histogram({ ...definition, buckets: [...buckets], registers: [], collect })
  return { metric, record: (labels: Labels, duration: number) => metric.observe(series.admit(labels), duration / 1000) }
}

class SeriesSet {
  readonly #known = new Map<string, Labels>()
  readonly #overflow: Labels
  readonly #limits: SeriesLimits

  constructor({ labelNames }: MetricDefinition, limits: SeriesLimits) {
    this.#overflow = Object.fromEntries(labelNames.map((name) => [name, OTHER]))
    this.#limits = limits
  }

  /** The labels to record under. Past the limit, totals stay right and only the detail is lost. */
  admit(labels: Labels): Labels {
    const key = Object.values(labels).join('\0')
    if (this.#known.has(key)) return labels
    if (this.#known.size >= this.#limits.maxSeries) return this.#overflow
    this.#known.set(key, labels)
    return labels
  }

  prune(metric: { remove(labels: Labels): void }): void {
    const isCurrent = this.#limits.currentTest()
    for (const [key, labels] of this.#known) {
      if (isCurrent(labels)) continue
      metric.remove(labels)
      this.#known.delete(key)
    }
  }
}

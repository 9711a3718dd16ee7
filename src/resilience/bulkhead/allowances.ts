// How long a route's answers may take before they are a sign of a queue.
import type { Samples } from '../latencies.js'

/** No limit begins for answers within this time, or within this share of the caller's patience if that is less. */
const TOLERATED = 400
const SHARE_OF_PATIENCE = 0.4
/** Once there is a limit, it aims at this. A much shorter queue would leave workers idle between two calls. */
const TARGET = 100
/** So many first answers of a route count alike. */
const FIRST_ANSWERS = 32
/** The unloaded latency rises slowly, so that a growing queue outruns it. */
export const TIME_TO_FOLLOW = 20_000
/** No single answer moves it further than this. */
const MAX_WEIGHT = 0.5

/** `patience` is the longest that a caller waits. A slow route may take twice its unloaded time. */
export function allowanceOf({ unloaded }: Samples, patience: number, isLimited: boolean): number {
  if (!unloaded) return patience
  const least = Math.min(isLimited ? TARGET : TOLERATED, SHARE_OF_PATIENCE * patience)
  return Math.max(least, Math.min(2 * unloaded.latency, (unloaded.latency + patience) / 2))
}

/** What is known of the queue that an answer met. `none`: it was late, but a later call has come back in time. */
export type QueueSign = 'none' | 'unknown' | 'likely'

export function learnUnloaded(samples: Samples, latency: number, now: number, queue: QueueSign): void {
  if (samples.count === 0) return
  samples.unloaded ??= { latency, count: 0, at: now }
  const { unloaded } = samples
  const isRising = latency > unloaded.latency
  let weight = 0
  if (queue !== 'likely') {
    const asFirst =
      ++unloaded.count <= FIRST_ANSWERS && (queue === 'none' || latency < 2 * unloaded.latency) ? 1 / unloaded.count : 0
    weight = Math.max(asFirst, (now - unloaded.at) / TIME_TO_FOLLOW)
  } else if (!isRising && unloaded.count < FIRST_ANSWERS) {
    // A balancer that began during the overload has learnt the queue's time, and would take the others' places.
    weight = 1
  }
  unloaded.latency += (latency - unloaded.latency) * Math.min(weight, MAX_WEIGHT)
  unloaded.at = now
}

import { NOTICEABLE } from '../latencies.js'

/** A time in which an instance gave no answer. */
export interface Pause {
  readonly from: number
  readonly to: number
  /** The calls that piled up take about as long again to be worked off. */
  backlogUntil: number
}

/** Finds the calls of one instance that met the same pause, such as a garbage collection. They are one event. */
export class Pauses {
  #answeredAt = Number.NEGATIVE_INFINITY
  #latest: Pause | undefined

  /** Takes each of the instance's calls as it ends. */
  metBy(latency: number, now: number): Pause | undefined {
    if (now - this.#answeredAt >= NOTICEABLE) this.#latest = { from: this.#answeredAt, to: now, backlogUntil: 0 }
    this.#answeredAt = now
    const pause = this.#latest
    if (!pause) return undefined
    const heldUp = pause.to - Math.max(pause.from, now - latency)
    if (heldUp >= NOTICEABLE) pause.backlogUntil = Math.max(pause.backlogUntil, pause.to + heldUp)
    return now - latency < Math.max(pause.to, pause.backlogUntil) ? pause : undefined
  }
}

// The evidence against an instance, in bits, and the share of its turns that this leaves it.
//
// It is a running test of "it answers as well as its peers" against "it answers well half as often" (a CUSUM of the
// likelihood ratio). So a good answer takes one bit away, and a bad one adds more, the rarer it is among the peers.
import type { Precedent } from '../latencies.js'

/** An instance that is like its peers is above this about once in 4,000 looks. Each further bit halves its share. */
const TOLERATED = 12
/** The least share is 1/64, which is enough calls to see a recovery. */
export const MAX_HALVINGS = 6
/** One bit fades in this time, so that an instance which gets no calls has its share back after a minute. */
const FADE = 10_000
/** So many heavy keys, or bad routes, are told apart from a bad instance. */
const REMEMBERED_SOURCES = 4

/** A bad answer. */
export interface Charge {
  readonly fault: 'errors' | 'slow'
  readonly route: string
  readonly precedent: Precedent
  /** How far answers like it may lower the share. */
  readonly halvings: number
}

export class Score {
  /** The latest bad answer. */
  charge: Charge
  /** Whether they counted or not. */
  badInARow = 0
  #bits = 0
  #at: number
  #sources: string[] = []

  constructor(charge: Charge, now: number) {
    this.charge = charge
    this.#at = now
  }

  bits(now: number): number {
    return Math.max(0, this.#bits - (now - this.#at) / FADE)
  }

  halvings(now: number): number {
    return Math.max(0, Math.round(this.bits(now) - TOLERATED))
  }

  credit(now: number): void {
    this.badInARow = 0
    this.#set(this.bits(now) - 1, now)
  }

  /** Gives the whole share back, though the next bad answer lowers it again. */
  pardon(now: number): void {
    this.#set(Math.min(this.bits(now), TOLERATED), now)
  }

  /** Bad answers that keep coming from one `source`, such as a heavy key, are its fault, and count only once. */
  debit(charge: Charge, source: string | undefined, now: number): void {
    this.badInARow += 1
    if (source !== undefined) {
      if (this.#sources.includes(source)) return
      this.#sources = [source, ...this.#sources].slice(0, REMEMBERED_SOURCES)
    }
    const { known, alike } = charge.precedent
    const chance = (alike + 1) / (known + 2)
    const bits = this.bits(now)
    const most = Math.max(TOLERATED + charge.halvings, bits - (charge.halvings > 0 ? 1 : 0))
    this.charge = charge
    this.#set(Math.min(bits + Math.log2((1 + chance) / (2 * chance)), most), now)
  }

  #set(bits: number, now: number): void {
    this.#bits = bits
    this.#at = now
  }
}

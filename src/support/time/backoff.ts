import type { Random } from './clock.js'

export interface Backoff {
  readonly initial: number
  readonly max: number
}

/** The wait after the nth failure in a row: it doubles up to `max`, and up to half is dropped so clients drift apart. */
export function backoffDelay({ initial, max }: Backoff, failures: number, random: Random): number {
  const ceiling = Math.min(max, initial * 2 ** Math.min(failures - 1, 32))
  return ceiling * (1 - random() / 2)
}

/** `interval`, moved by up to `fraction` of itself either way. */
export function jittered(interval: number, fraction: number, random: Random): number {
  return interval * (1 + fraction * (2 * random() - 1))
}

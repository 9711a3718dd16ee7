export interface Timer {
  cancel(): void
}

export interface Clock {
  /** Milliseconds on a monotonic scale. */
  now(): number
  /** A timer that a caller is waiting on: it keeps the process alive. */
  after(delay: number, callback: () => void): Timer
  /** A timer for housekeeping: it never keeps the process alive. */
  background(delay: number, callback: () => void): Timer
}

/** A number in [0, 1), like `Math.random`. */
export type Random = () => number

/** Node fires a longer timer at once. */
export const MAX_DELAY = 2 ** 31 - 1

class SystemTimer implements Timer {
  readonly #timeout: NodeJS.Timeout

  constructor(timeout: NodeJS.Timeout) {
    this.#timeout = timeout
  }

  cancel(): void {
    clearTimeout(this.#timeout)
  }
}

// Node keeps one timer list for each distinct delay, so whole milliseconds are cheaper.
const start = (delay: number, callback: () => void) => setTimeout(callback, Math.min(Math.ceil(delay), MAX_DELAY))

export const systemClock: Clock = {
  now: () => performance.now(),
  after: (delay, callback) => new SystemTimer(start(delay, callback)),
  background: (delay, callback) => new SystemTimer(start(delay, callback).unref()),
}

/** For housekeeping that uses code written for callers: its waits then never keep the process alive. */
export function inBackground(clock: Clock): Clock {
  const background: Clock['background'] = (delay, callback) => clock.background(delay, callback)
  return { now: () => clock.now(), after: background, background }
}

const POLL = 10

/** Waits until `isDone`, for at most `limit`. It polls, so that the work being waited for pays nothing. */
export async function waitUntil(isDone: () => boolean, limit: number, clock: Clock): Promise<void> {
  const deadline = clock.now() + limit
  while (!isDone() && clock.now() < deadline) await new Promise<void>((resolve) => clock.after(POLL, resolve))
}

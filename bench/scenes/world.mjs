// What a scene plays in: a virtual clock, seeded chance, and callers who do not wait for each other. No socket is opened.
import { virtualClock } from '../../test/support/virtual-clock.mjs'

/** Tommy Ettinger's Mulberry32. The limits in limits.json were set with its sequence. */
export function seeded(seed) {
  let state = seed
  return () => {
    state = (state + 0x6d2b79f5) | 0
    const first = Math.imul(state ^ (state >>> 15), 1 | state)
    const second = (first + Math.imul(first ^ (first >>> 7), 61 | first)) ^ first
    return ((second ^ (second >>> 14)) >>> 0) / 2 ** 32
  }
}

/** At `pace` 4, everything in the scene takes a quarter of its time, while the balancer's own times stay as they are. */
export function createWorld(seed, pace) {
  const clock = virtualClock()
  const random = seeded(seed)
  const now = () => clock.now() * pace
  const after = (delay, callback) => clock.after(Math.max(0, delay) / pace, callback)
  const wait = (delay) => new Promise((resolve) => after(delay, resolve))
  const normal = () => Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random())

  return {
    clock,
    random,
    normal,
    now,
    after,
    wait,
    run: (duration) => clock.advance(duration / pace),
    get seconds() {
      return now() / 1000
    },
    isBetween: (from, to) => now() >= from * 1000 && now() < to * 1000,
    answerAfter: (delay, answer = 200) => wait(delay).then(() => answer),
    /** From half to one and a half times `mean`. */
    around: (mean) => mean * (0.5 + random()),
    logNormal: (median, sigma) => median * Math.exp(sigma * normal()),
    /** Runs `call` at random, `rate` times a second. */
    arrivals(rate, seconds, call) {
      const end = now() + seconds * 1000
      const arrive = () => {
        if (now() >= end) return
        call()
        after((-Math.log(1 - random()) * 1000) / rate, arrive)
      }
      after(0, arrive)
    },
  }
}

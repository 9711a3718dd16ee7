/** A clock that moves only when told to. */
export function virtualClock() {
  let now = 0
  /** The next one to fire is last. Of those that are due together, the one that was set first fires first. */
  const timers = []
  const firstDueBy = (at) => {
    let [low, high] = [0, timers.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (timers[middle].at > at) low = middle + 1
      else high = middle
    }
    return low
  }
  const remove = (timer) => {
    const index = timers.indexOf(timer, firstDueBy(timer.at))
    if (index !== -1) timers.splice(index, 1)
  }
  const start = (foreground) => (delay, callback) => {
    const timer = { at: now + delay, callback, foreground, cancel: () => remove(timer) }
    timers.splice(firstDueBy(timer.at), 0, timer)
    return timer
  }
  const settle = () => new Promise(setImmediate)

  return {
    now: () => now,
    after: start(true),
    background: start(false),
    /** Moves on by `delay`, letting promises settle before and after each timer. */
    async advance(delay) {
      const end = now + delay
      await settle()
      while (timers.at(-1)?.at <= end) {
        const timer = timers.pop()
        now = Math.max(now, timer.at)
        timer.callback()
        await settle()
      }
      now = end
    },
    /** Moves on by `delay` and fires nothing, as when the event loop is blocked. */
    stall(delay) {
      now += delay
    },
    /** The timers that are still set. */
    pending: () => timers.toReversed(),
  }
}

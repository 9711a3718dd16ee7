/** A clock that moves only when told to. */
export function virtualClock() {
  let now = 0
  const timers = new Set()
  const start = (foreground) => (delay, callback) => {
    const timer = { at: now + delay, callback, foreground, cancel: () => void timers.delete(timer) }
    timers.add(timer)
    return timer
  }
  const earliest = () => {
    let first
    for (const timer of timers) if (!first || timer.at < first.at) first = timer
    return first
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
      for (let timer = earliest(); timer && timer.at <= end; timer = earliest()) {
        timers.delete(timer)
        now = Math.max(now, timer.at)
        timer.callback()
        await settle()
      }
      now = end
    },
    /** The timers that are still set. */
    pending: () => [...timers],
  }
}

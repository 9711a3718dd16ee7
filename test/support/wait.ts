import { vi } from 'vitest'

/** Waits until `check` stops throwing. */
export const eventually = (check, timeout = 20_000) => vi.waitFor(check, { timeout, interval: 10 })

/** A promise with its `resolve` attached. */
export function gate() {
  let open
  const promise = new Promise((resolve) => {
    open = resolve
  })
  return Object.assign(promise, { open })
}

import { subscribe, unsubscribe } from 'node:diagnostics_channel'

const CHANNEL = 'undici:client:connectError'
const reported = new WeakSet<object>()

/**
 * A user's agent passes on a failed handshake or tunnel like any other error. But every copy of undici also publishes
 * such an error, which proves that nothing was sent. Returns the way to stop listening.
 */
export function listenForConnectErrors(): () => void {
  const note = (message: unknown) => {
    const { error } = message as { error?: unknown }
    if (typeof error === 'object' && error !== null) reported.add(error)
  }
  subscribe(CHANNEL, note)
  return () => unsubscribe(CHANNEL, note)
}

export const wasConnectError = (error: unknown) => reported.has(error as object)

import { once } from 'node:events'
import { connect } from 'node:net'
import type { Clock } from '../support/time/clock.js'
import { withDeadline } from './with-deadline.js'

const PROBE_LIMIT = 1000

/** Whether any of the addresses takes a TCP connection within a second. Nothing is sent. */
export async function anyAccepts(
  addresses: readonly { readonly host: string; readonly port: number }[],
  clock: Clock,
  signal: AbortSignal,
): Promise<boolean> {
  if (signal.aborted) return false
  const sockets = addresses.map(({ host, port }) => connect(port, host))
  try {
    await withDeadline(clock, PROBE_LIMIT, [signal], () =>
      Promise.any(sockets.map((socket) => once(socket, 'connect'))),
    )
    return true
  } catch {
    return false
  } finally {
    for (const socket of sockets) socket.destroy()
  }
}

import type { Server } from 'node:http'
import type { Socket } from 'node:net'
import type { Clock } from '../../support/time/clock.js'
import { pause } from '../with-deadline.js'
import { socketsOf } from './open-connections.js'

/** A server of node:http2 has the optional methods only in part. */
export interface DrainableServer extends Partial<Pick<Server, 'closeIdleConnections' | 'closeAllConnections'>> {
  close(onClosed?: () => void): unknown
}

const SWEEP = 50
/** A connection that has sent nothing may have its first request on the way. */
export const FIRST_REQUEST_WAIT = 1000

/**
 * Stops listening and closes the connections that are not in use. False if some had to be cut at the timeout.
 * `hasWork` names connections that Node would take for idle.
 */
export async function drain(
  server: DrainableServer,
  timeout: number,
  clock: Clock,
  hasWork: (socket: Socket) => boolean = () => false,
): Promise<boolean> {
  const start = clock.now()
  const closed = new AbortController()
  stopListening(server, () => closed.abort())
  do {
    const sockets = socketsOf(server)
    if (clock.now() - start >= Math.min(FIRST_REQUEST_WAIT, timeout / 2)) {
      for (const socket of sockets) if (socket.bytesRead === 0) socket.destroy()
    }
    if (!sockets.some((socket) => onlyLooksIdle(socket) || hasWork(socket))) server.closeIdleConnections?.()
    await pause(clock, SWEEP, closed.signal).catch(() => {})
  } while (!closed.signal.aborted && clock.now() - start < timeout)
  server.closeAllConnections?.()
  return closed.signal.aborted
}

/** Node calls a connection idle while an ended response is still being sent, and later releases also a new one. */
function onlyLooksIdle({ destroyed, writableLength, bytesRead }: Socket): boolean {
  return !destroyed && (writableLength > 0 || bytesRead === 0)
}

/** `close()` without its `closeIdleConnections()`, which would cut a response that is ended but not yet all sent. */
function stopListening(server: DrainableServer, onClosed?: () => void): void {
  const { closeIdleConnections } = server
  server.closeIdleConnections = () => {}
  try {
    server.close(onClosed)
  } finally {
    Object.assign(server, { closeIdleConnections })
  }
}

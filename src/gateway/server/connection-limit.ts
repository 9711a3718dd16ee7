import type { Server } from 'node:http'
import type { Socket } from 'node:net'
import type { Environment } from '../../core/environment.js'
import { throttledWarning } from '../../core/logger.js'

const REFUSAL = 'HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\nretry-after: 1\r\n\r\n'
/** This many more are let in to be told so. Any beyond those are closed at once. */
const SPARE = 128
const REFUSAL_TIME = 1000

/** `limit` names it for the log, and reads on to the number. */
export function limitConnections(server: Server, max: number, limit: string, { log, clock }: Environment): void {
  const warn = throttledWarning(log, clock)
  const report = () => warn(`refused a connection: ${limit} ${max}`)
  const event = 'setSecureContext' in server ? 'secureConnection' : 'connection'
  const listeners = server.listeners(event)
  let open = 0
  server.maxConnections = max + SPARE
  server.on('drop', report)
  // The server's own listener begins to parse, so it gets only the connections that are admitted.
  server.removeAllListeners(event).on(event, (socket: Socket) => {
    if (open < max) {
      open++
      socket.once('close', () => open--)
      for (const listener of listeners) listener.call(server, socket)
      return
    }
    report()
    const timer = clock.background(REFUSAL_TIME, () => socket.destroy())
    socket.on('error', () => {}).once('close', () => timer.cancel())
    // The request is read and dropped. Closing with it unread would reset the connection, and lose the answer.
    socket.end(REFUSAL).resume()
  })
}

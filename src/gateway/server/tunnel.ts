import { type Duplex, Transform } from 'node:stream'
import type { Downstream } from '../exchange/downstream.js'
import { FrameTracker } from './websocket-frames.js'

const CLOSE_CODES = { 'going-away': 1001, 'policy-violation': 1008 }

export type CloseTunnel = (reason: keyof typeof CLOSE_CODES) => void

const closeFrame = (code: number) => Buffer.from([0x88, 2, code >> 8, code & 0xff])

/**
 * Joins the two sides of a WebSocket. Returns the way to send the client a close frame, after the message that is under
 * way. The client's reply goes on to the service, so both end in order.
 */
export function tunnel(downstream: Downstream, client: Duplex, service: Duplex): CloseTunnel {
  const frames = new FrameTracker()
  let state: 'open' | 'closing' | 'closed' = 'open'
  let code = 0
  const closeIfDue = () => {
    if (state !== 'closing' || !frames.isBetweenMessages) return
    state = 'closed'
    if (!frames.sawClose && !toClient.writableEnded) toClient.push(closeFrame(code))
  }
  const toClient = new Transform({
    transform(chunk: Buffer, _encoding, done) {
      const length = state === 'closed' ? 0 : frames.pass(chunk, state === 'closing')
      downstream.bytesSent += length
      if (length > 0) this.push(chunk.subarray(0, length))
      closeIfDue()
      done()
    },
  })

  // What is still buffered for the other side goes out first.
  const finish = (socket: Duplex) => socket.end(() => socket.destroy())
  client.on('error', () => service.destroy()).on('close', () => finish(service))
  service.on('error', () => client.destroy()).on('close', () => toClient.end())
  toClient.on('end', () => (service.destroyed ? finish(client) : service.once('close', () => finish(client))))
  client.pipe(service)
  service.pipe(toClient).pipe(client)

  return (reason) => {
    code ||= CLOSE_CODES[reason]
    if (state === 'open') state = 'closing'
    closeIfDue()
  }
}

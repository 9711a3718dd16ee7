import type { Socket } from 'node:net'
import { lostConnection } from '../../support/net/connect-error.js'

/** What an unasked `100 Continue` is reported as. Like any other interim response, undici then reads on. */
export const UNASKED_CONTINUE = 199

interface Parser {
  /** Text in undici 7. In undici 8 it is a number, and is then left alone. */
  contentLength: unknown
  onHeadersComplete(statusCode: number, upgrade: boolean, keepAlive: boolean): number
}

/**
 * undici breaks the connection on two responses that HTTP allows: a 100 that nobody asked for, and a 304 that tells the
 * length of the body which it leaves out. It has no option for either, so this reaches for the socket's parser. Should
 * a release move that, nothing is found and undici's own behaviour stands.
 */
export function acceptLegalResponses(socket: Socket): void {
  const key = Object.getOwnPropertySymbols(socket).find(({ description }) => description === 'parser')
  const parser: Partial<Parser> | undefined = key && Reflect.get(socket, key)
  const onHeadersComplete = parser?.onHeadersComplete
  if (!parser || typeof onHeadersComplete !== 'function' || onHeadersComplete.length !== 3) return
  parser.onHeadersComplete = (statusCode, upgrade, keepAlive) => {
    if ((statusCode === 304 || statusCode === 204) && typeof parser.contentLength === 'string')
      parser.contentLength = ''
    return onHeadersComplete.call(parser, statusCode === 100 ? UNASKED_CONTINUE : statusCode, upgrade, keepAlive)
  }
}

type Written = (error?: Error | null) => void

/**
 * A service may refuse an upload and hang up while we still write. Node would destroy the socket for the failed write,
 * with the answer unread. So such a write is left pending, and the reading side ends the socket, with or without one.
 */
export function readEarlyAnswers(socket: Socket): void {
  const { _write: write, _writev: writeMany } = socket
  // A stream has one write under way at a time.
  let written: Written
  const onWritten: Written = (error) => {
    if (!error || !lostConnection(error) || !socket.readable || socket.destroyed) return written(error)
    // Once node:http has its answer it only ends the socket, which would wait for this write for good.
    socket.once('end', () => written(error))
  }
  socket._write = (chunk, encoding, callback) => {
    written = callback
    write.call(socket, chunk, encoding, onWritten)
  }
  socket._writev = (chunks, callback) => {
    written = callback
    writeMany?.call(socket, chunks, onWritten)
  }
}

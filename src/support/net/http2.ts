// What both ends of an HTTP/2 stream need.
import type { Http2Stream, OutgoingHttpHeaders } from 'node:http2'
import { addAbortSignal } from 'node:stream'
import { codeOf } from '../thrown.js'
import { joinValues } from './headers.js'

/** They describe an HTTP/1.1 connection, and HTTP/2 forbids them. */
export const CONNECTION_HEADERS: ReadonlySet<string> = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'transfer-encoding',
  'upgrade',
  'http2-settings',
])

/** What a peer may send on one stream ahead of its reader. The protocol's 64 KiB would slow a distant transfer. */
export const STREAM_WINDOW = 256 * 1024
/** Node gives this one back as data arrives, so it holds no memory and no stream waits for another. */
export const CONNECTION_WINDOW = 16 * 1024 * 1024
/** In megabytes. At Node's own 10, a few large bodies would have new streams refused. The windows are the bound. */
export const SESSION_MEMORY = 1_000_000

const ABORTED = AbortSignal.abort()

/** Resets it with CANCEL. `close` would first end what is being written, and half a body would pass for a whole one. */
export function cancelStream(stream: Http2Stream): void {
  addAbortSignal(ABORTED, stream)
}

/** Node refuses several values for the names that it knows to have one. They are then sent as one line. */
export function sendHeaders<Result>(headers: OutgoingHttpHeaders, send: (headers: OutgoingHttpHeaders) => Result) {
  try {
    return send(headers)
  } catch (error) {
    if (codeOf(error) !== 'ERR_HTTP2_HEADER_SINGLE_VALUE') throw error
    const joined = Object.entries(headers).map(([name, value]) => [
      name,
      Array.isArray(value) && name !== 'set-cookie' ? joinValues(name, value) : value,
    ])
    return send(Object.fromEntries(joined))
  }
}

/** Whether there is a space or a tab at either end, for which an HTTP/2 peer may reset the stream. */
const PADDED = /^[ \t]|[ \t]$/

export const withoutPadding = (value: string) => (PADDED.test(value) ? value.replace(/^[ \t]+|[ \t]+$/g, '') : value)

// OpenTelemetry's undici instrumentation appends its trace headers to those that a request has, and a receiver ignores
// a repeated `traceparent`. It does so on this channel, where a later subscriber can take the surplus off again.
import { channel } from 'node:diagnostics_channel'
import { findHeader, type HeadersInput } from '../../support/net/headers.js'

const CREATED = channel('undici:request:create')
/** How many of our requests with each `traceparent` undici has yet to create. We subscribe only while there are any. */
const awaited = new Map<string, number>()

/** Has the request keep its own trace. Call the result once it has been created, or never will be. */
export function keepOneTrace(headers: HeadersInput | undefined): (() => void) | undefined {
  const parent = CREATED.hasSubscribers ? findHeader(headers, 'traceparent') : undefined
  if (parent === undefined) return undefined
  if (awaited.size === 0) CREATED.subscribe(dropSecondTrace)
  awaited.set(parent, (awaited.get(parent) ?? 0) + 1)
  return () => {
    const left = (awaited.get(parent) as number) - 1
    if (left > 0) awaited.set(parent, left)
    else awaited.delete(parent)
    if (awaited.size === 0) CREATED.unsubscribe(dropSecondTrace)
  }
}

function dropSecondTrace(message: unknown): void {
  const { headers } = (message as { request: { headers: unknown } }).request
  if (!Array.isArray(headers)) return
  const names = headers.map((text, index) => (index % 2 === 0 ? String(text).toLowerCase() : undefined))
  const first = names.indexOf('traceparent')
  const second = names.indexOf('traceparent', first + 1)
  if (second === -1 || !awaited.has(headers[first + 1])) return
  for (let index = headers.length - 2; index >= second; index -= 2)
    if (names[index] === 'tracestate' || names.indexOf(names[index]) < second) headers.splice(index, 2)
}

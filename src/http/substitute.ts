import type { RawHandler } from './handler.js'
import { pump } from './pump.js'

/** fetch has decoded the body, so these no longer describe it. */
const WIRE_HEADERS = new Set(['content-encoding', 'content-length', 'transfer-encoding'])

/** Gives a fallback's value to `handler` as a response, all but its end, at the handler's own pace. */
export async function streamSubstitute(
  value: unknown,
  method: string,
  handler: RawHandler,
  signal: AbortSignal,
): Promise<void> {
  const response = value instanceof Response ? value : Response.json(value)
  const fetched = response.type !== 'default'
  const headers = [...response.headers].filter(([name]) => !(fetched && WIRE_HEADERS.has(name)))
  const raw = headers.flat().map((text) => Buffer.from(text, 'latin1'))
  const { status, statusText, body } = response
  await pump({ status, statusText, headers: raw, body: method === 'HEAD' ? null : body }, handler, signal)
  if (method === 'HEAD') await body?.cancel()
}

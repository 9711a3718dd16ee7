import { isResponse } from '../../support/net/response.js'
import type { RawHandler } from './handler.js'
import { pump } from './pump.js'

/** fetch has decoded the body, so these no longer describe it. */
const WIRE_HEADERS = new Set(['content-encoding', 'content-length', 'transfer-encoding'])

/** Gives a user's value to `handler` as a response, all but its end. What is no Response is sent as JSON. */
export function streamSubstitute(
  value: unknown,
  method: string,
  handler: RawHandler,
  signal: AbortSignal,
): Promise<void> {
  const response = isResponse(value) ? value : Response.json(value)
  return streamResponse(
    response,
    { method, decoded: response.type !== 'default' || response.url !== '' },
    handler,
    signal,
  )
}

/** Gives all but the end of `response` to `handler`, at the handler's own pace. */
export async function streamResponse(
  { status, statusText, headers, body }: Response,
  { method, decoded }: { readonly method: string; readonly decoded: boolean },
  handler: RawHandler,
  signal: AbortSignal,
): Promise<void> {
  const kept = [...headers].filter(([name]) => !(decoded && WIRE_HEADERS.has(name)))
  const raw = kept.flat().map((text) => Buffer.from(text, 'latin1'))
  await pump({ status, statusText, headers: raw, body: method === 'HEAD' ? null : body }, handler, signal)
  if (method === 'HEAD') await body?.cancel?.()
}

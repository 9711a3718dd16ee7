import type { RawHandler } from './handler.js'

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
  let resume = () => {}
  const write = (chunk: Uint8Array) =>
    new Promise<void>((resolve) => {
      resume = resolve
      if (signal.aborted || handler.onData(Buffer.from(chunk)) !== false) resolve()
    })
  signal.addEventListener('abort', () => resume())

  const { body } = response
  handler.onHeaders(response.status, raw, () => resume(), response.statusText)
  await (method === 'HEAD' ? body?.cancel() : body?.pipeTo(new WritableStream({ write }), { signal }))
}

import type { RawHandler, RawHeaders } from './handler.js'

export interface OwnResponse {
  readonly status: number
  readonly statusText: string
  readonly headers: RawHeaders
  readonly body: AsyncIterable<Uint8Array | string> | null
}

/**
 * Gives a response that code has made to `handler` as if a service had sent it, at the handler's own pace. The end is
 * left to the caller. When `signal` aborts, the body's source is cancelled and this rejects.
 */
export async function pump(response: OwnResponse, handler: RawHandler, signal: AbortSignal): Promise<void> {
  const { status, statusText, headers, body } = response
  let resume = () => {}
  const write = (chunk: Uint8Array | string) =>
    new Promise<void>((resolve) => {
      resume = resolve
      if (signal.aborted || handler.onData(Buffer.from(chunk)) !== false) resolve()
    })
  signal.addEventListener('abort', () => resume())

  handler.onHeaders(status, headers, () => resume(), statusText)
  if (!body) return
  const stream = body instanceof ReadableStream ? body : ReadableStream.from(body)
  await stream.pipeTo(new WritableStream({ write }), { signal })
}

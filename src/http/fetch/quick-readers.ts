// The runtime reads every body through a stream. For `json()` and `text()` we have quicker ways to the same bytes.
import type { ResponseBody } from './response-body.js'

export const FIRST_BYTE_OF_BOM = 0xef

/** Gives `undefined` if it is the runtime's turn. */
export type QuickReader = <T>(convert: (text: string) => T, method: 'json' | 'text') => Promise<T> | undefined

export function giveReaders(response: Response, read: QuickReader): void {
  const own = Object.getPrototypeOf(response) as Response
  const json = () => read(JSON.parse, 'json') ?? own.json.call(response)
  const text = () => read(String, 'text') ?? own.text.call(response)
  Object.defineProperty(response, 'json', replaceable(json))
  Object.defineProperty(response, 'text', replaceable(text))
}

/** For a body that is still arriving. */
export function gathering(response: Response, body: ResponseBody, signal: AbortSignal | undefined): QuickReader {
  return (convert, method) => {
    if (body.stream.locked || response.bodyUsed || signal?.aborted) return undefined
    return body.gather().then((bytes) => {
      if (bytes[0] !== FIRST_BYTE_OF_BOM) return convert(bytes.toString())
      // Releases of Node differ in what they do with a byte order mark.
      return new (response.constructor as typeof Response)(bytes)[method]() as ReturnType<typeof convert>
    })
  }
}

/** Code that wraps a response's methods must be able to replace them. */
const replaceable = (value: () => unknown) => ({ value, writable: true, configurable: true })

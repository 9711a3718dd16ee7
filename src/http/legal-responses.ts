import type { Socket } from 'node:net'

/** What an unasked `100 Continue` is reported as. Like any other interim response, undici then reads on. */
export const UNASKED_CONTINUE = 199

interface Parser {
  contentLength: string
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
  if (!parser || !onHeadersComplete) return
  parser.onHeadersComplete = (statusCode, upgrade, keepAlive) => {
    if (statusCode === 304 || statusCode === 204) parser.contentLength = ''
    return onHeadersComplete.call(parser, statusCode === 100 ? UNASKED_CONTINUE : statusCode, upgrade, keepAlive)
  }
}

// Each place in a request has its own characters that text must not bring along.
import { percentEncode } from '../../support/text/percent.js'

/** For one path segment. */
export const encodeSegment = (text: string) => text.replace(/[^\w.~!$&'()*+,=:@-]+/g, percentEncode)

/** For a name or value in a query, or a part of a host name. */
export const encodeComponent = (text: string) => text.replace(/[^\w.~-]+/g, percentEncode)

/** For a path that a route spells out, which may hold escapes already. */
export const encodePath = (text: string) => text.replace(/[^\w.~!$&'()*+,;=:@/%-]+|%(?![\da-f]{2})/gi, percentEncode)

/** For a query value that a route spells out, which may hold escapes already. */
export const encodeQueryText = (text: string) =>
  text.replace(/[^\w.~!$'()*+,;:@/?%-]+|%(?![\da-f]{2})/gi, percentEncode)

/** For a client's text in a header, where a line break would end it. */
export const encodeHeaderText = (text: string) => text.replace(/[^ -~]+/g, percentEncode)

/** For a header value that a route spells out. Node writes one byte for each character, and these are UTF-8's. */
export function headerBytes(text: string): string {
  if (/[^\t -~\u0080-\uffff]/.test(text)) throw new SyntaxError('a header cannot hold a control character')
  return Buffer.from(text).toString('latin1')
}

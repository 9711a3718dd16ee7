import * as v from 'valibot'
import { text } from '../../support/schema.js'

const utf8 = new TextDecoder()

export const parseJson = (body: Buffer): unknown => JSON.parse(utf8.decode(body))

/** Reads a body as Java would into this class: `String` is text, `byte[]` is bytes, and any other is JSON. */
export const bodyClass = v.optional(
  v.pipe(
    text,
    v.transform((name): ((body: Buffer) => unknown) => {
      if (/^(java\.lang\.)?String$/.test(name)) return (body) => body.toString()
      if (/^(byte\[\]|\[B)$/.test(name)) return (body) => body
      return (body) => (body.length === 0 ? undefined : parseJson(body))
    }),
  ),
  'String',
)

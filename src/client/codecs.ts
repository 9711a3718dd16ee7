import { parse as parseForm } from 'node:querystring'
import { encodeMultipart } from './multipart.js'
import { type CollectionFormat, encodePairs, entriesOf, withOwnContent } from './parameters.js'

export interface EncodedResponse {
  readonly bytes: Buffer
  /** In the response's charset. */
  text(): string
}

/** Converts the bodies of one media type. It may give only one direction. */
export interface Codec {
  encode?(value: unknown): string | Uint8Array | Blob | Promise<string | Uint8Array | Blob>
  decode?(body: EncodedResponse): unknown
}

export type Codecs = Readonly<Record<string, Codec>>

export const JSON_TYPE = 'application/json'
export const FORM_TYPE = 'application/x-www-form-urlencoded'
export const MULTIPART_TYPE = 'multipart/form-data'

const json: Codec = {
  encode: (value) => JSON.stringify(withOwnContent(value, 'the body')),
  decode(body) {
    const text = body.text()
    try {
      return JSON.parse(text)
    } catch {
      // The parser's own message quotes the body.
      throw new TypeError('its body is not valid JSON')
    }
  },
}

const text: Codec = {
  encode(value) {
    if (typeof value === 'object') throw new TypeError('the body must be text, unless `codecs` has one for its type')
    return String(value)
  },
  decode: (body) => body.text(),
}

/** Finds the codec of a media type: the user's before ours, and the closest match of each. */
export class CodecTable {
  readonly #tables: readonly ReadonlyMap<string, Codec>[]

  constructor(own: Codecs, format: CollectionFormat) {
    const form: Codec = {
      encode: (value) => encodePairs(entriesOf(value, 'a form'), format, 'form field'),
      decode: (body) => ({ ...parseForm(body.text(), '&', '=', { maxKeys: 0 }) }),
    }
    const builtIn = {
      [JSON_TYPE]: json,
      [FORM_TYPE]: form,
      [MULTIPART_TYPE]: { encode: encodeMultipart },
      'application/xml': text,
      'text/*': text,
    }
    this.#tables = [own, builtIn].map((codecs) => new Map(Object.entries(codecs)))
  }

  find(mediaType: string, direction: keyof Codec): Codec | undefined {
    for (const table of this.#tables) {
      if (table.size === 0) continue
      const exact = table.get(mediaType)
      if (exact?.[direction]) return exact
      // `application/problem+json` is JSON too.
      const wider = [mediaType.replace(/.*\+/, 'application/'), mediaType.replace(/\/.*/, '/*')]
      const codec = wider.map((type) => table.get(type)).find((each) => each?.[direction])
      if (codec) return codec
    }
    return undefined
  }
}

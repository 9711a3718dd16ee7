import type { Metadata } from '@grpc/grpc-js'
import type { HeaderRecord } from '../support/net/headers.js'
import { quote } from '../support/text/quote.js'

const isText = (key: string) => !key.endsWith('-bin')

/** What rules and transformers see of the metadata: all that is text. It is read only if one of them looks. */
export class MetadataHeaders {
  readonly #metadata: Metadata

  constructor(metadata: Metadata) {
    this.#metadata = metadata
  }

  *[Symbol.iterator](): Iterator<[string, string]> {
    for (const [key, values] of Object.entries(this.#metadata.toJSON()))
      if (isText(key)) for (const value of values) yield [key, String(value)]
  }
}

/** Makes `headers` the text of `metadata`. A mark can come from any client, so one that is not legal here is left out. */
export function setHeaders(metadata: Metadata, headers: HeaderRecord, warn: (message: string) => void): void {
  for (const key of Object.keys(metadata.toJSON())) if (isText(key)) metadata.remove(key)
  for (const [key, values] of Object.entries(headers)) {
    try {
      for (const value of [values].flat()) metadata.add(key, value)
    } catch {
      warn(`left ${quote(key)} out of a gRPC call, as metadata can hold only printable ASCII`)
    }
  }
}

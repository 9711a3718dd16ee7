import type { HeaderRecord } from '../support/net/headers.js'

/** A call as it will be sent. A request interceptor may change it in place. */
export interface ClientRequest {
  /** The endpoint's key, such as `find`. */
  readonly endpoint: string
  /** Such as `/v1/orders/{id}`. */
  readonly route: string
  readonly method: string
  /** Encoded, with the query. */
  path: string
  /** With lower-case names. */
  headers: HeaderRecord
  /** Encoded, and not yet compressed. */
  body: string | Uint8Array | Blob | AsyncIterable<string | Uint8Array> | undefined
}

export interface ClientResponse<Body = unknown> {
  status: number
  headers: Headers
  body: Body
}

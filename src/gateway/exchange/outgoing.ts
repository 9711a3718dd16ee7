/** What the gateway asks of a response on its way out, whichever protocol carries it. */
export interface Outgoing {
  readonly headersSent: boolean
  readonly statusCode: number
  /** Whether all of it has been written, and whether all of that has gone out. */
  readonly writableEnded: boolean
  readonly writableFinished: boolean
  /** `close` comes once, however the response has ended. */
  once(event: 'close', listener: () => void): unknown
  /** Cuts it off, so that the client cannot take it for whole. */
  destroy(): unknown
}

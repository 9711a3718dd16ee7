// What a face (HTTP, `execute`) gives the attempt loop. The loop decides; a transport only carries.
import type { Attempt, Blame } from './attempt.js'

/** One attempt on the wire. It reports to its `Attempt`, and keeps the answer from the caller until `deliver`. */
export interface Exchange {
  /** False only while it is certain that nothing has reached the instance. */
  readonly sent: boolean
  /** Whose fault it would be if it timed out now. */
  readonly silence: Blame
  start(): void
  deliver(): void
  /** Stops it. A caller who has been given part of the answer gets `reason`. */
  cancel(reason: unknown): void
}

export interface Transport {
  readonly isHttp: boolean
  /** Whether the request could be sent once more, in full. */
  readonly canResend: boolean
  /** Whether a second attempt could run beside the first. */
  readonly canHedge: boolean
  open(attempt: Attempt): Exchange
  /** Ends a call for which no exchange was delivered. */
  reject(error: unknown): void
  /** Hands a fallback's value over instead, and resolves to the step that ends the answer. `dispose` stops it. */
  substitute(value: unknown): Promise<() => void>
  /** The call is over, and whatever was kept for it can go. */
  dispose(): void
}

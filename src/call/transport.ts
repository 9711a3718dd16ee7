// What a face (HTTP, gRPC, `execute`) gives the attempt loop. The loop decides; a transport only carries.
import type { AttemptStart } from '../core/hooks.js'
import type { Member } from '../resilience/member.js'

/**
 * Whose fault a failure is. Only the instance's is held against it. The caller's is never retried; `local` is a wait
 * inside this process, such as for a free connection; `rejected` is an instance that the caller's own checks refuse.
 */
export type Blame = 'instance' | 'caller' | 'local' | 'rejected'

/** An attempt as its transport sees it: where it goes, and how to tell what came of it. */
export interface AttemptHandle {
  readonly member: Member
  readonly event: AttemptStart
  readonly done: boolean
  /** Part of a body went out or came in. A long transfer is not a slow answer. */
  progress(): void
  /** The answer has begun, but will be `respond`ed with only once it is whole. Until then the attempt goes on. */
  hear(): void
  /** The answer is ready for the caller, who may get the rest of it as it comes. */
  respond(statusCode?: number, retryAfter?: number): void
  /** The answer is complete. */
  finish(): void
  /** It broke, before or during the answer. */
  fail(error: unknown, blame: Blame): void
}

/** One attempt on the wire. It keeps the answer from the caller until `deliver`. */
export interface UpstreamRequest {
  /** False only while it is certain that nothing has reached the instance. */
  readonly sent: boolean
  /** Whose fault it would be if it timed out now. */
  readonly silence: Exclude<Blame, 'rejected'>
  /** Set for a subscription, whose answer may rightly begin at any time. Its wait says nothing about its instance. */
  readonly mayBeQuiet?: boolean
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
  open(attempt: AttemptHandle): UpstreamRequest
  /** Ends a call for which no answer was delivered. */
  reject(error: unknown): void
  /**
   * Hands a fallback's value over instead, and resolves to the step that ends the answer. `dispose` stops it. A
   * transport without it has no fallback.
   */
  substitute?(value: unknown): Promise<() => void>
  /** The call is over, and whatever was kept for it can go. */
  dispose(): void
}

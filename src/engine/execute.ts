import type { Call } from '../call/call.js'
import type { AttemptHandle, Transport, UpstreamRequest } from '../call/transport.js'
import type { ServiceInstance } from '../core/instance.js'
import { guarded } from '../core/logger.js'
import { onAbort } from '../support/abort.js'
import { failedToConnect } from '../support/net/connect-error.js'
import { type HeadersInput, joinHeaders } from '../support/net/headers.js'
import type { Marks } from './marks.js'
import { marked } from './outgoing.js'

/** One run of the function that was given to `execute`. */
export interface ExecuteAttempt {
  /** To send on: the call's own headers, the marks of the request that is being served, the deadline and the trace. */
  readonly headers: Readonly<Record<string, string>>
  /** `throw attempt.neverSent(error)` says that nothing reached the instance, so any call may move to another. */
  neverSent<Failure>(error: Failure): Failure
}

export type Action<T> = (instance: ServiceInstance, signal: AbortSignal, attempt: ExecuteAttempt) => T | PromiseLike<T>

interface Execution {
  readonly marks: Marks
  readonly headers: HeadersInput | undefined
  readonly signal: AbortSignal | undefined
  readonly isFailure: ((error: unknown) => boolean) | undefined
}

/** Runs a user's function through the attempt loop. */
export function execute<T>(
  call: Call,
  action: Action<T>,
  { marks, headers, signal, isFailure }: Execution,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const stopListening = signal && onAbort(signal, () => call.abort(signal.reason))

    const open = (attempt: AttemptHandle): UpstreamRequest => {
      const controller = new AbortController()
      let result: { value: T } | undefined
      let unsent: { error: unknown } | undefined
      const handle: ExecuteAttempt = {
        get headers() {
          const { method = '', path = '' } = call.request
          return joinHeaders(marked(call, marks, { method, path, headers }, attempt, call).headers)
        },
        neverSent(error) {
          unsent = { error }
          return error
        },
      }
      const upstream = {
        sent: true,
        silence: 'instance' as const,
        async start() {
          try {
            result = { value: await action(attempt.member.instance, controller.signal, handle) }
          } catch (error) {
            if (attempt.done) return
            upstream.sent = !(unsent && unsent.error === error) && !failedToConnect(error)
            const ordinary =
              upstream.sent && guarded(call.service.environment.log, 'isFailure', () => isFailure?.(error)) === false
            return attempt.fail(error, ordinary ? 'caller' : 'instance')
          }
          attempt.respond()
          attempt.finish()
        },
        deliver: () => resolve(result?.value as T),
        cancel: (reason: unknown) => result || controller.abort(reason),
      }
      return upstream
    }

    const transport: Transport = {
      isHttp: false,
      canResend: true,
      canHedge: true,
      open,
      reject,
      substitute: async (value) => () => resolve(value as T),
      dispose: () => stopListening?.(),
    }
    call.start(transport)
  })
}

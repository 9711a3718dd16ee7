import type { Call } from '../call/call.js'
import type { AttemptHandle, Transport, UpstreamRequest } from '../call/transport.js'
import { failedToConnect } from '../core/connect-error.js'
import type { ServiceInstance } from '../core/instance.js'
import { guarded } from '../core/logger.js'

export type Action<T> = (instance: ServiceInstance, signal: AbortSignal) => T | PromiseLike<T>

/** Runs a user's function through the attempt loop. */
export function execute<T>(
  call: Call,
  action: Action<T>,
  signal: AbortSignal | undefined,
  isFailure: ((error: unknown) => boolean) | undefined,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => call.abort(signal?.reason)

    const open = (attempt: AttemptHandle): UpstreamRequest => {
      const controller = new AbortController()
      let result: { value: T } | undefined
      const upstream = {
        sent: true,
        silence: 'instance' as const,
        async start() {
          try {
            result = { value: await action(attempt.member.instance, controller.signal) }
          } catch (error) {
            if (attempt.done) return
            upstream.sent = !failedToConnect(error)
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
      dispose: () => signal?.removeEventListener('abort', abort),
    }
    signal?.addEventListener('abort', abort)
    call.start(transport)
  })
}

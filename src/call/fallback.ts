import { guarded } from '../core/logger.js'
import type { CallSetup } from './setup.js'

/** `undefined` if the call has no fallback. It resolves to `undefined` if the fallback declines or fails. */
export function runFallback(call: CallSetup, error: unknown, isHttp: boolean): Promise<unknown> | undefined {
  const { fallback } = call.plan.settings
  if (!fallback || (typeof fallback === 'object' && !isHttp)) return undefined
  const run = () =>
    typeof fallback === 'function' ? fallback(error as Error, call.request) : new Response(fallback.body, fallback)
  const result = call.runInAsyncScope(() => guarded(call.service.environment.log, 'the fallback', run))
  return Promise.resolve(result).catch(() => undefined)
}

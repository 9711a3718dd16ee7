import { REDACTED } from '../core/secrets.js'
import { BREAKER_DEFAULTS } from '../resilience/breaker/circuit-breaker.js'
import { REPEATABLE_METHODS } from '../resilience/retry/policy.js'
import { callPolicies } from './call-policy.js'
import { enabled, isPlain } from './layers.js'
import type { ServiceOptions, ServiceSettings } from './options.js'

const TLS_SECRETS = ['key', 'pfx', 'passphrase']

/** A service's options to look at: all layers merged, with the defaults of what is on by default, and without keys. */
export function optionsInForce(settings: ServiceSettings): ServiceOptions {
  const { strategy = 'round-robin', retry = true, circuitBreaker = true, tls } = settings
  const policy = callPolicies(settings)(undefined)
  const { maxAttempts, statuses, backoff, budget = false, maxRetryAfter, maxReplayBytes } = policy.retry
  const { methods = REPEATABLE_METHODS, paths = [] } = enabled(retry) ?? {}
  const secrets = TLS_SECRETS.filter((name) => tls && name in tls).map((name) => [name, REDACTED])
  return frozenCopy({
    ...settings,
    strategy,
    timeout: policy.timeout,
    retry: retry && { maxAttempts, methods, paths, statuses, backoff, budget, maxRetryAfter, maxReplayBytes },
    circuitBreaker: circuitBreaker && { ...BREAKER_DEFAULTS, ...enabled(circuitBreaker) },
    ...(tls && { tls: { ...tls, ...Object.fromEntries(secrets) } }),
  }) as ServiceOptions
}

/** Functions and the user's own class instances stay as they are. */
function frozenCopy(value: unknown): unknown {
  if (Buffer.isBuffer(value)) return Buffer.from(value)
  if (Array.isArray(value)) return Object.freeze(value.map(frozenCopy))
  if (!isPlain(value)) return value
  const entries = Object.entries(value).filter(([, inner]) => inner !== undefined)
  return Object.freeze(Object.fromEntries(entries.map(([key, inner]) => [key, frozenCopy(inner)])))
}

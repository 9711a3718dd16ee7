import { parseOptions } from '../core/parse-options.js'
import { type HedgePolicy, hedgePolicy } from '../resilience/hedging/policy.js'
import { type RetryPolicy, retryPolicy } from '../resilience/retry/policy.js'
import { enabled, overlay } from './layers.js'
import { type CallOptions, callOptionsSchema, type ServiceSettings } from './options.js'

/** Milliseconds; `false` is no limit. */
export interface Timeouts {
  readonly connect: number | false
  readonly attempt: number | false
  readonly total: number | false
  readonly idle: number | false
  readonly discovery: number
}

/** All that one call may override. */
export interface CallPolicy {
  readonly timeout: Timeouts
  readonly retry: RetryPolicy
  readonly hedge: HedgePolicy | undefined
  readonly idempotent?: boolean | undefined
  readonly hashKey?: string | undefined
  readonly route?: string | undefined
}

const TIMEOUTS: Timeouts = { connect: 3000, attempt: 30_000, total: false, idle: 300_000, discovery: 5000 }
const NO_TIMEOUTS: Timeouts = { ...TIMEOUTS, connect: false, attempt: false, idle: false }

/** Gives the policy of a call to one service. Frozen overrides cannot change, so they are worked out only once. */
export function callPolicies(settings: ServiceSettings): (overrides: CallOptions | undefined) => CallPolicy {
  const usual = toPolicy(settings)
  const known = new WeakMap<CallOptions, CallPolicy>()
  const { timeout, retry, hedge } = settings
  return (overrides) => {
    if (overrides === undefined) return usual
    let policy = known.get(overrides)
    if (policy) return policy
    const { idempotent, hashKey, route, ...changes } = parseOptions(callOptionsSchema, overrides, 'call options')
    const base =
      Object.keys(changes).length === 0 ? usual : toPolicy(overlay<ServiceSettings>({ timeout, retry, hedge }, changes))
    policy = { ...base, idempotent, hashKey, route }
    if (Object.isFrozen(overrides)) known.set(overrides, policy)
    return policy
  }
}

function toPolicy({ timeout, retry, hedge }: ServiceSettings): CallPolicy {
  const hedging = enabled(hedge)
  return {
    timeout: timeout === false ? NO_TIMEOUTS : { ...TIMEOUTS, ...timeout },
    retry: retryPolicy(retry),
    hedge: hedging && hedgePolicy(hedging),
    idempotent: undefined,
    hashKey: undefined,
    route: undefined,
  }
}

// The errors with which the engine itself ends a call. Each names the service, the cause and what to try.

import type { Plan } from '../context/plan.js'
import type { ServiceContext } from '../context/service-context.js'
import { EvenkeelError, serviceError } from '../core/errors.js'
import { authorityOf, type ServiceInstance } from '../core/instance.js'
import type { TimeLimit } from '../core/lifetime.js'
import type { PickRequest } from '../core/request.js'
import { quote } from '../support/text/quote.js'
import { messageOf } from '../support/thrown.js'
import { formatDuration } from '../support/time/duration.js'

/** For a service whose first list has not come, after a wait of `waited` or a failure of its source. */
export function discoveryError({ serviceId, cache }: ServiceContext, waited: number): EvenkeelError {
  if (!cache.outage) {
    const says = `was not looked up within ${formatDuration(waited)}. Check that the registry is reachable, or raise timeout.discovery.`
    return serviceError('DISCOVERY_FAILED', serviceId, says)
  }
  const { error } = cache.outage
  const explained = error instanceof EvenkeelError
  const code =
    explained && ['REGISTRY_UNAUTHORIZED', 'MISSING_DEPENDENCY'].includes(error.code) ? error.code : 'DISCOVERY_FAILED'
  const advice = code === 'DISCOVERY_FAILED' ? ' (check that the registry is reachable)' : ''
  return serviceError(code, serviceId, `could not be looked up${advice}: ${messageOf(error)}`, error)
}

export function noInstanceError(
  { serviceId, roster }: ServiceContext,
  plan: Plan,
  request: PickRequest,
): EvenkeelError {
  const refuse = (says: string) => serviceError('NO_INSTANCE', serviceId, says)
  if (roster.all.length === 0) {
    return refuse(
      'has no instances. Check that it is registered under this name; if it is an ordinary host, list it in `passthrough`.',
    )
  }
  if (roster.serving.length === 0) return refuse('has only instances of weight 0. Raise the weight of one.')
  let before = roster.serving
  for (const { link, request: asked, kept: after } of plan.chain.trace(request)) {
    if (after.length === 0) {
      const why = link.whyDropped?.(before[0] as ServiceInstance, asked)
      return refuse(
        `has no instance left after the ${link.name} stage: ${why}. Start one that fits, or see lb.explain().`,
      )
    }
    before = after
  }
  return refuse('has instances, but its strategy chose none that is listed. Check the strategy and the suppliers.')
}

export function circuitOpenError(serviceId: string): EvenkeelError {
  return serviceError(
    'CIRCUIT_OPEN',
    serviceId,
    'has an open circuit breaker on every instance. Try again later, or turn off circuitBreaker.failFast.',
  )
}

export function tooLateError(serviceId: string): EvenkeelError {
  return serviceError(
    'BULKHEAD_FULL',
    serviceId,
    'could not have answered in the time that the call had left after waiting. Send fewer, or raise timeout.total.',
  )
}

export function bulkheadError({ serviceId, bulkhead }: ServiceContext, waited: number | undefined): EvenkeelError {
  if (bulkhead.adaptive?.someIsFull) {
    const says =
      'is overloaded: with more calls in flight its instances answer late or refuse. Send fewer, or add instances.'
    return serviceError('BULKHEAD_FULL', serviceId, says)
  }
  const cause = waited === undefined ? 'its queue is full' : `no room came within ${formatDuration(waited)}`
  return serviceError(
    'BULKHEAD_FULL',
    serviceId,
    `is at its limit of calls in flight, and ${cause}. Send fewer, or raise the bulkhead's limits.`,
  )
}

export function timeoutError(
  serviceId: string,
  kind: 'connect' | 'attempt' | 'total',
  limit: number,
  instance?: ServiceInstance,
): EvenkeelError {
  const what = kind === 'connect' ? 'accepted no connection' : 'did not answer'
  const where = instance ? ` at ${authorityOf(instance)}` : ''
  return serviceError(
    'TIMEOUT',
    serviceId,
    `${what}${where} within ${formatDuration(limit)}. Check the service, or raise timeout.${kind}.`,
  )
}

export function deadlineError(serviceId: string, { description }: TimeLimit, wasCalled: boolean): EvenkeelError {
  const says = wasCalled
    ? `did not answer before ${description}.`
    : `was not called, as ${description} had passed. A call that is to outlive its request must be detached.`
  return serviceError('TIMEOUT', serviceId, says)
}

export const outgrownError = () => new Error('The request body is too large to be sent again.')

export const CALLER_LEFT = 'ERR_CALLER_LEFT'

/** Not the signal's own reason, which fetch would replace with words that name no cause. */
export function callerLeftError(serviceId: string, cause: unknown): Error {
  const says = `The call to service ${quote(serviceId)} was cancelled, as whoever waited for its request has left: ${messageOf(cause)}`
  return Object.assign(new Error(says, { cause }), { code: CALLER_LEFT })
}

/** An attempt timed out through no fault of its instance. */
export function unsentError(serviceId: string, blame: 'caller' | 'local', limit: number): EvenkeelError {
  const cause =
    blame === 'caller' ? 'the request body stalled' : 'it waited for a transformer or for one of maxConnections'
  return serviceError(
    'TIMEOUT',
    serviceId,
    `was not sent the request within ${formatDuration(limit)}: ${cause}. Mend that, or raise timeout.attempt.`,
  )
}

export function unusableHostError(instance: ServiceInstance): EvenkeelError {
  const says = `has an instance at ${authorityOf(instance)}, which no URL can hold. Call it without an agent of your own.`
  return serviceError('INVALID_INSTANCE', instance.serviceId, says)
}

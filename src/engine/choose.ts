import { Placement } from '../call/placement.js'
import { discoveryError } from '../call/refusals.js'
import type { Abortable, ServiceContext } from '../context/service-context.js'
import type { ServiceInstance } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import { onAbort } from '../support/abort.js'

/** Picks an instance and sends nothing, so it takes no slot and teaches the statistics nothing. */
export function choose(
  service: ServiceContext,
  request: PickRequest,
  signal: AbortSignal | undefined,
): Promise<ServiceInstance> {
  const { plan } = service
  const instance = plan.picksAtOnce && service.cache.answered && plan.pick(request)
  return instance ? Promise.resolve(instance as ServiceInstance) : chooseSlowly(service, request, signal)
}

// Apart from `choose`, so that a quick pick does not pay for these closures' variables.
function chooseSlowly(
  service: ServiceContext,
  request: PickRequest,
  signal: AbortSignal | undefined,
): Promise<ServiceInstance> {
  const { plan } = service
  request.keepHeaders()
  return abortable(service, signal, (resolve, onRefused) => {
    const placement = new Placement(
      { service, plan, request },
      { onPlaced: ({ instance }) => resolve(instance), onRefused },
      'ignore',
    )
    placement.run(plan.policyFor(undefined).timeout.discovery)
    return () => placement.cancel()
  })
}

/** Resolves once the service has its first list. */
export function firstList(service: ServiceContext, timeout: number, signal: AbortSignal | undefined): Promise<void> {
  return abortable(service, signal, (resolve, reject) =>
    service.cache.whenSettled(timeout, () =>
      service.cache.answered ? resolve() : reject(discoveryError(service, timeout)),
    ),
  )
}

/** A wait that the signal and `close()` can end, and during which the service is not released. */
async function abortable<T>(
  service: ServiceContext,
  signal: AbortSignal | undefined,
  begin: (resolve: (value: T) => void, reject: (error: unknown) => void) => () => void,
): Promise<T> {
  const waiter: Abortable = { abort() {} }
  let cancel: (() => void) | undefined
  const entry = service.calls.add(waiter)
  const stopListening = signal && onAbort(signal, () => waiter.abort(signal.reason))
  try {
    return await new Promise<T>((resolve, reject) => {
      waiter.abort = reject
      cancel = begin(resolve, reject)
    })
  } finally {
    cancel?.()
    stopListening?.()
    service.calls.remove(entry)
  }
}

import type { InstanceList, ServiceInstance } from '../core/instance.js'
import { guarded, type Log } from '../core/logger.js'
import { perList } from '../core/per-list.js'
import { isPickRequest, type LoadBalancerRequest, type PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import type { Roster } from '../resilience/roster.js'
import type { Lists } from '../suppliers/lists.js'
import type { Observable } from '../support/rx.js'
import { messageOf } from '../support/thrown.js'
import type { AddedInstances } from './added-instances.js'

export interface Surroundings {
  readonly serviceId: string
  readonly log: Log
  readonly roster: Roster
  readonly lists: Lists
  readonly added: AddedInstances
}

/** The built-in suppliers read more of a request than a copy of it has. */
export function checkedRequest(request: LoadBalancerRequest): PickRequest {
  if (isPickRequest(request)) return request
  throw new TypeError('a delegate takes the request that get() was given, or request.with({ … })')
}

/** A user's supplier as a link of the chain. If it fails, it is skipped for that request, and the lanes below it hold. */
export class UsersSupplier implements ServiceInstanceListSupplier {
  readonly name: string
  readonly changes: Observable<InstanceList>
  readonly chosen?: NonNullable<ServiceInstanceListSupplier['chosen']>

  readonly #delegate: ServiceInstanceListSupplier
  readonly #supplier: ServiceInstanceListSupplier
  readonly #around: Surroundings
  readonly #subject: string
  readonly #viewOf = perList((answer) => ({ version: -1, callable: answer }))
  #onPassedOn: ((request: PickRequest) => void) | undefined

  constructor(
    decorate: (delegate: ServiceInstanceListSupplier) => ServiceInstanceListSupplier,
    defaultName: string,
    delegate: ServiceInstanceListSupplier,
    around: Surroundings,
  ) {
    const supplier = decorate({
      name: delegate.name,
      changes: delegate.changes,
      get: (request) => {
        this.#onPassedOn?.(checkedRequest(request))
        return delegate.get(checkedRequest(request))
      },
      whyDropped: delegate.whyDropped?.bind(delegate),
    })
    if (typeof supplier?.get !== 'function') throw new TypeError('a supplier must return an object with get()')
    this.name = supplier.name || defaultName || 'custom'
    this.changes = supplier.changes ?? delegate.changes
    if (supplier.chosen) this.chosen = supplier.chosen.bind(supplier)
    this.#delegate = delegate
    this.#supplier = supplier
    this.#around = around
    this.#subject = `supplier ${this.name} of ${around.serviceId}`
  }

  get(request: LoadBalancerRequest): InstanceList {
    const answer = guarded(this.#around.log, this.#subject, () => this.#callable(this.#supplier.get(request)))
    if (answer) return answer
    this.#onPassedOn?.(request as PickRequest)
    return this.#delegate.get(request)
  }

  whyDropped(instance: ServiceInstance, request: LoadBalancerRequest): string {
    return (
      guarded(this.#around.log, this.#subject, () => this.#supplier.whyDropped?.(instance, request)) ?? 'it was dropped'
    )
  }

  /** As `get`, with the request that the delegate was asked last. */
  trace(request: PickRequest): { readonly kept: InstanceList; readonly passedOn: PickRequest } {
    let passedOn = request
    this.#onPassedOn = (changed) => {
      passedOn = changed
    }
    const kept = this.get(request)
    this.#onPassedOn = undefined
    return { kept, passedOn }
  }

  /** Follows the supplier's own `changes`, if it has some, until the result is called. */
  follow(): (() => void) | undefined {
    const { log, added } = this.#around
    if (this.changes === this.#delegate.changes) return undefined
    return guarded(log, this.#subject, () => {
      const subscription = this.changes.subscribe({
        next: (instances) => guarded(log, this.#subject, () => added.announce(this, instances)),
        error: (err) => log.error(`the changes of ${this.#subject} failed: ${messageOf(err)}`, { err }),
      })
      return () => {
        added.forget(this)
        guarded(log, this.#subject, () => subscription.unsubscribe())
      }
    })
  }

  /** Equal answers become the same list, so a supplier that filters anew each time does not disturb the rotation. */
  #callable(answer: InstanceList): InstanceList {
    const { roster, lists, added, log } = this.#around
    if (!Array.isArray(answer as unknown)) {
      // If it is a promise, its rejection is logged too.
      guarded(log, this.#subject, () => answer)
      throw new TypeError('get() must return a list at once')
    }
    if (!Object.isFrozen(answer)) return lists.intern(added.admit(answer))
    const view = this.#viewOf(answer)
    if (view.version !== roster.healthVersion) {
      view.callable = lists.intern(added.admit(answer))
      view.version = roster.healthVersion
    }
    return view.callable
  }
}

import type { InstanceList } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { givenBy } from '../options/chain-builder.js'
import { LANE_STAGES, LATER_STAGES, type ServiceSettings } from '../options/options.js'
import type { Guarding } from '../suppliers/canary.js'
import { STAGES, stageOf } from './built-in-suppliers.js'
import { type ServiceParts, Stages } from './stages.js'
import { type Surroundings, UsersSupplier } from './users-supplier.js'

export type ChainContext = ServiceParts & Surroundings

/** What one link was asked, and what it answered. */
export interface LinkTrace {
  readonly link: ServiceInstanceListSupplier
  readonly request: PickRequest
  readonly kept: InstanceList
}

/** A service's suppliers, each standing on the one before. */
export class Chain {
  /** From the source outwards. */
  readonly links: readonly ServiceInstanceListSupplier[]
  /** Answers for the whole chain. */
  readonly outermost: ServiceInstanceListSupplier
  /** Those that want to hear which instance was chosen. */
  readonly listeners: readonly ServiceInstanceListSupplier[]
  readonly guarding: Guarding | undefined
  readonly warnings: readonly string[]

  /** Runs the user's decorators, which may throw. */
  constructor(source: ServiceInstanceListSupplier, settings: ServiceSettings, context: ChainContext) {
    const { suppliers = [] } = settings
    const steps = Array.isArray(suppliers) ? [...LANE_STAGES, ...suppliers, ...LATER_STAGES] : suppliers.chain
    const stages = new Stages(settings, context)
    const lent = { serviceId: context.serviceId, [STAGES]: stages }

    const linkFor = (step: (typeof steps)[number], delegate: ServiceInstanceListSupplier) => {
      if (typeof step === 'string') return stages.make(step, delegate) ?? delegate
      if (givenBy(step)) return delegate
      const stage = stageOf(step)
      if (stage) return stages.request(stage, delegate)
      return new UsersSupplier((checked) => step(checked, lent), step.name, delegate, context)
    }

    const links = new Set([source])
    this.outermost = source
    for (const step of steps) {
      this.outermost = linkFor(step, this.outermost)
      links.add(this.outermost)
    }
    this.links = [...links]
    this.listeners = [...new Set([...links, ...stages.made])].filter(({ chosen }) => chosen)
    this.guarding = stages.guarding
    this.warnings = stages.warnings()
  }

  /** Follows the `changes` of the user's suppliers, until the result is called. */
  follow(): () => void {
    const stops = this.links.map((link) => (link instanceof UsersSupplier ? link.follow() : undefined))
    return () => {
      for (const stop of stops) stop?.()
    }
  }

  /** Asks each link by itself. A user's supplier may change the request for those below it. */
  trace(request: PickRequest): LinkTrace[] {
    let asked = request
    const outermostFirst = this.links.toReversed().map((link): LinkTrace => {
      const { kept, passedOn } =
        link instanceof UsersSupplier ? link.trace(asked) : { kept: link.get(asked), passedOn: asked }
      const traced = { link, request: asked, kept }
      asked = passedOn
      return traced
    })
    return outermostFirst.reverse()
  }
}

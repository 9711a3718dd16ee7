import type { Environment } from '../core/environment.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import type { LaneGuard, Witness } from '../resilience/guard/lane-guard.js'
import type { Roster } from '../resilience/roster.js'
import type { Scoreboard } from '../resilience/score/scoreboard.js'
import { quote } from '../support/text/quote.js'
import type { Lists } from './lists.js'

/** A built-in supplier, without the plumbing that they all share. */
export interface Stage {
  narrow(instances: InstanceList, request: PickRequest): InstanceList
  whyDropped(instance: ServiceInstance, request: PickRequest): string
  chosen?(instance: ServiceInstance): void
  readonly guarding?: Guarding | undefined
}

/** The guards of a stage's rules, and the way to tell them of a call. */
export interface Guarding {
  readonly guards: readonly LaneGuard[]
  witness(request: PickRequest, instance: ServiceInstance): Witness | undefined
}

export interface StageContext extends Environment {
  readonly roster: Roster
  readonly scores: Scoreboard
  readonly lists: Lists
  /** Whether a later stage will tie this request to one instance. Stages that drop at random must then hold back. */
  isSticky(request: PickRequest): boolean
}

export function describeMetadata({ metadata }: ServiceInstance, key: string): string {
  const value = metadata[key]
  return typeof value === 'string' ? `its ${key} is ${quote(value)}` : `it has no ${key}`
}

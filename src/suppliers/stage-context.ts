import type { Environment } from '../core/environment.js'
import type { ServiceInstance } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import type { Roster } from '../resilience/roster.js'
import type { Scoreboard } from '../resilience/score/scoreboard.js'
import { quote } from '../support/text/quote.js'
import type { Lists } from './lists.js'

/** What the built-in suppliers know of their service, besides the list that their delegate gives. */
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

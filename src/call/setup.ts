import type { AsyncResource } from 'node:async_hooks'
import type { Plan } from '../context/plan.js'
import type { ServiceContext } from '../context/service-context.js'
import type { Lifetime } from '../core/lifetime.js'
import type { PickRequest } from '../core/request.js'
import type { CallPolicy } from '../options/call-policy.js'
import type { Clock } from '../support/time/clock.js'
import type { Reporter } from './reporter.js'

/** What is settled when a call is made. Its parts may read this, and nothing of how the call is going. */
export interface CallSetup extends Pick<AsyncResource, 'runInAsyncScope'> {
  readonly service: ServiceContext
  readonly plan: Plan
  readonly policy: CallPolicy
  readonly request: PickRequest
  readonly clock: Clock
  readonly reporter: Reporter | undefined
  readonly lifetime: Lifetime | undefined
}

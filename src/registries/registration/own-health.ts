import type { Environment } from '../../core/environment.js'
import type { Registration } from '../../core/registry.js'
import { pollEvery } from '../../discovery/polling.js'
import { withDeadline } from '../../discovery/with-deadline.js'
import type { Observable } from '../../support/rx.js'
import { messageOf } from '../../support/thrown.js'
import { inBackground } from '../../support/time/clock.js'

export type HealthFunction = NonNullable<Registration['health']>

export interface OwnHealth {
  readonly check: HealthFunction
  readonly interval: number
}

/** Each outcome of the program's health function: what is wrong, or `undefined` if nothing is. */
export function ailmentsOf({ check, interval }: OwnHealth, environment: Environment): Observable<string | undefined> {
  let { clock } = environment
  return pollEvery(interval, environment, (stopped) => {
    const outcome = withDeadline(clock, interval, [stopped], async (signal) => check(signal))
    // Only the first outcome is waited for.
    clock = inBackground(environment.clock)
    return outcome.then((result) => (result === false ? 'it gave false' : undefined), messageOf)
  })
}

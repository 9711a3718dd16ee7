import type { LoadBalancerRequest } from '../core/request.js'
import type { Member } from './roster.js'

/** An attempt that waits for its answer, as the watchdog sees it. */
export interface Wait {
  readonly member: Member
  readonly request: LoadBalancerRequest
  /** Whether it runs beside an earlier attempt of its call. */
  readonly twin: boolean
  /** When it last sent anything, on the watchdog's running clock. */
  readonly since: number
  /** Whether it is the instance that keeps it waiting, and not its caller or a queue in this process. */
  readonly isOwed: boolean
  /** Whether its call could be sent once more just now. */
  readonly rescuable: boolean
  /** Also sends its call to a member that passes `test`. False if there is none. */
  rescue(test: (member: Member) => boolean): boolean
}

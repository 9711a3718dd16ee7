import type { LoadBalancerRequest } from '../core/request.js'
import type { Member } from './roster.js'

/** Where a copy of a call may go. */
export interface Refuge {
  test(member: Member): boolean
  /** Whether to prefer another zone or subnet, since all that is near may be hanging too. */
  readonly far: boolean
}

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
  /** Also sends its call elsewhere. False if there is no such place. */
  rescue(refuge: Refuge): boolean
}

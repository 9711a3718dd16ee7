import type { LoadBalancerRequest } from '../core/request.js'
import type { Member } from './member.js'

/** What an instance answered. A `refusal` is a 429 or 503, and an `error` any other status from 400 on. */
export type AnswerKind = 'success' | 'error' | 'refusal'

/** Where a hedge may go. */
export interface HedgeTarget {
  test(member: Member): boolean
  /** Whether to prefer another zone or subnet, since all that is near may be hanging too. */
  readonly far: boolean
}

/** An attempt that waits for its answer, as the watchdog sees it. */
export interface Wait {
  readonly member: Member
  readonly request: LoadBalancerRequest
  /** Whether it runs beside an earlier attempt of its call. */
  readonly isHedge: boolean
  /** What ties its call to one instance. */
  readonly affinity: 'session' | 'key' | undefined
  /** When it last sent anything, on the watchdog's running clock. */
  readonly since: number
  /** Whether it is the instance that keeps it waiting, and not its caller or a queue in this process. */
  readonly isOwed: boolean
  /** Whether its call could be sent once more just now. */
  readonly mayHedge: boolean
  /** Whether it has counted in its instance's score. Each attempt does so once. */
  isScored: boolean
  /** Also sends its call elsewhere. False if there is no such place. */
  hedge(target: HedgeTarget): boolean
}

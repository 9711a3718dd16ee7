import type { Admission, AttemptResult } from '../resilience/breaker/instance-breakers.js'
import type { LimitTicket, WaitEnd } from '../resilience/bulkhead/adaptive-limit.js'
import type { Witness } from '../resilience/guard/lane-guard.js'
import type { Member } from '../resilience/member.js'
import type { CallSetup } from './setup.js'

const patienceOf = ({ timeout }: CallSetup['policy']) =>
  Math.min(timeout.total || Number.POSITIVE_INFINITY, timeout.attempt || Number.POSITIVE_INFINITY)

/** What one attempt owes the load meter, the breakers, the adaptive limit and the guards. Each is told once. */
export class Accounts {
  isJudged = false
  /** Whether the result counts against the instance. */
  isBlamed = false
  readonly #call: CallSetup
  readonly #member: Member
  readonly #witness: Witness | undefined
  /** Its place in the order in which its instance was asked. */
  readonly #place: number
  #admission: Admission | undefined
  #ticket: LimitTicket | undefined

  constructor(call: CallSetup, member: Member, isFirst: boolean, now: number) {
    const { service, plan, request, policy } = call
    this.#call = call
    this.#member = member
    this.#admission = service.roster.breakersOf(member)?.begin(request)
    this.#ticket = service.bulkhead.adaptive?.begin(member, request, patienceOf(policy))
    this.#witness = isFirst ? plan.guarding?.witness(request, member.instance) : undefined
    this.#place = member.load.asked(now)
  }

  /** Whether its result may close a breaker. */
  get isTrial(): boolean {
    return this.#admission?.breakers.isOnTrial(this.#call.request) ?? false
  }

  waitEnded(end: WaitEnd, latency: number): void {
    const { bulkhead, roster } = this.#call.service
    const ticket = this.#ticket
    this.#ticket = undefined
    ticket?.(end, latency)
    // An instance that refuses a call while it is at work on an earlier one is full, not broken.
    const isFull = end === 'refusal' && this.#member.load.hasOvertaken(this.#place) && !this.isTrial
    if (isFull || (ticket && bulkhead.excuses(this.#member, end))) this.tellBreakers('neutral')
    if (isFull) roster.hastenTrials()
  }

  /** The first result stands. A bad status is known at once, but a success only when the body has come whole. */
  judge(result: AttemptResult, latency: number): void {
    if (this.isJudged) return
    this.isJudged = true
    this.isBlamed = result !== 'success' && result !== 'neutral'
    const { clock, service } = this.#call
    const { load } = this.#member
    if (result === 'success') load.succeeded(latency)
    else if (result === 'neutral') load.abandoned(latency, clock.now())
    else load.failed(latency, clock.now())
    this.#witness?.(result, latency)
    const isSpared = result === 'failure' && !this.isTrial && service.watchdog.isNeeded(this.#member)
    this.tellBreakers(isSpared ? 'neutral' : result)
  }

  tellBreakers(result: AttemptResult): void {
    const admission = this.#admission
    this.#admission = undefined
    admission?.breakers.end(admission, this.#call.request, result)
  }
}

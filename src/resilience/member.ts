import type { BreakerState, EjectionReason } from '../core/events.js'
import type { ServiceInstance } from '../core/instance.js'
import type { InstanceBreakers } from './breaker/instance-breakers.js'
import { Liveness } from './liveness.js'
import type { LoadMeter } from './load-meter.js'

export const NOT_SLOW = { state: 'closed', since: 0 } as const

/** All that is known about one instance. It lasts for as long as the instance stays listed. */
export class Member {
  instance: ServiceInstance
  readonly load: LoadMeter
  readonly liveness = new Liveness()
  /** Made with the first attempt. */
  breakers: InstanceBreakers | undefined
  /** The verdict of active health checks. */
  healthy = true
  /** Whether the check that found it unhealthy got no answer at all. */
  missedCheck = false
  /** When it joined or last recovered, for slow start. */
  warmingSince: number
  /** When it joined or last came back from a failure, and its successes until then. A mere pause leaves it warm. */
  coldStart: { readonly at: number; readonly successes: number }
  /** When its breaker first opened, since it was last closed. */
  ejectedAt: number | undefined
  /** What slowness has done to its share, in a breaker's terms: only the least is left, or it is coming back. */
  slowness: { readonly state: BreakerState; readonly since: number } = NOT_SLOW
  /** What each transport keeps open to it, under a key of the transport's own. */
  connections: Map<object, { destroy(): void }> | undefined
  /** The last update that listed it; `undefined` once it has left. */
  listedIn: number | undefined
  /** Who came after it in that update. */
  next: Member | undefined

  constructor(instance: ServiceInstance, load: LoadMeter, warmingSince: number) {
    this.instance = instance
    this.load = load
    this.warmingSince = warmingSince
    this.coldStart = { at: warmingSince, successes: 0 }
  }

  get available(): boolean {
    return this.healthy && (this.breakers?.whole.admits ?? true)
  }

  /** The state of its breaker, and the reason, as users are told them. */
  get ejection(): { readonly state: BreakerState; readonly reason: EjectionReason | undefined } {
    const reason = this.breakers?.reason
    if (!reason && this.slowness.state !== 'closed') return { state: this.slowness.state, reason: 'slow' }
    return { state: this.breakers?.whole.state ?? 'closed', reason }
  }

  /** Whether nothing speaks against sending it one more call, so that a retry to it cannot be part of a storm. */
  get isAnsweringWell(): boolean {
    return this.healthy && !this.breakers?.reason && !this.liveness.isInDoubt && !this.load.isFailing
  }

  /** Whether it is out because nothing gets through to it, and not because of what it answers. */
  get cutOff(): boolean {
    const reason = this.breakers?.whole.admits === false && this.breakers.reason
    return this.missedCheck || reason === 'unreachable' || (reason === 'silent' && this.liveness.isLost)
  }

  /** Has `connections` destroyed once the instance has left. */
  keep<Kept extends { destroy(): void }>(key: object, connections: Kept): Kept {
    this.connections ??= new Map()
    this.connections.set(key, connections)
    return connections
  }

  /** A departed instance finishes its requests, and then its connections close. */
  closeIfDrained(): void {
    if (this.listedIn !== undefined || this.load.inFlight > 0) return
    for (const each of this.connections?.values() ?? []) each.destroy()
    this.connections = undefined
  }
}

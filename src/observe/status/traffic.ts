import type { Observer } from '../../call/reporter.js'
import { authorityOf, type ServiceInstance } from '../../core/instance.js'
import type { InstanceSnapshot, ServiceSnapshot } from '../../engine/snapshot.js'
import type { Clock } from '../../support/time/clock.js'
import { LatencyHistogram } from './latencies.js'

export const HISTORY_SPAN = 60_000
const STEP = 1000

export interface Traffic {
  /** Attempts a second. */
  readonly rate: number
  /** From 0 to 1, of the service's attempts. */
  readonly share: number
}

export interface Outcomes {
  /** From 0 to 1, of the attempts that have ended. `0` if none has. */
  readonly failureRate: number
  /** From 0 to 1, of the same: those that ended unanswered because their caller left or ran out of time. */
  readonly abandonedRate: number
  /** Milliseconds to the response's headers, over the successes. */
  readonly meanLatency: number | undefined
  readonly medianLatency: number | undefined
  readonly p99Latency: number | undefined
}

export interface InstanceTraffic extends InstanceSnapshot, Traffic, Outcomes {
  /** The snapshot's `share`, which here gives its name to the share of the traffic. */
  readonly shareOfTurns: number
}

export interface LaneStatus extends Traffic {
  readonly name: string
}

/** How the attempts of one stretch of time were divided. Both ends are in milliseconds before now. */
export interface Period {
  readonly from: number
  readonly to: number
  readonly lanes: readonly LaneStatus[]
}

export interface ServiceTraffic extends ServiceSnapshot {
  readonly rate: number
  /** The milliseconds over which its rates, shares and latencies are taken. */
  readonly period: number
  readonly instances: readonly InstanceTraffic[]
  readonly lanes: readonly (LaneStatus & Outcomes)[]
  /** Only the seconds in which there was an attempt. */
  readonly history: readonly Period[]
}

class Tally {
  attempts = 0
  failures = 0
  abandoned = 0
  readonly latencies = new LatencyHistogram()

  static sum(tallies: readonly (Tally | undefined)[]): Tally {
    const sum = new Tally()
    for (const each of tallies) {
      if (!each) continue
      sum.attempts += each.attempts
      sum.failures += each.failures
      sum.abandoned += each.abandoned
      sum.latencies.addAll(each.latencies)
    }
    return sum
  }

  get outcomes(): Outcomes {
    const { failures, abandoned, latencies } = this
    const ended = failures + abandoned + latencies.count
    return {
      failureRate: failures && failures / ended,
      abandonedRate: abandoned && abandoned / ended,
      meanLatency: latencies.count > 0 ? latencies.sum / latencies.count : undefined,
      medianLatency: latencies.quantile(0.5),
      p99Latency: latencies.quantile(0.99),
    }
  }
}

interface Second {
  readonly start: number
  /** By `instanceKey`. It is emptied once the second has left the window. */
  readonly instances: Map<string, Tally>
  /** The attempts by service, and then by lane. */
  readonly lanes: Map<string, Map<string, number>>
}

/** Counts every attempt in the second in which it happens, for the last minute, whether or not anybody looks. */
export class TrafficMeter implements Observer {
  readonly #window: number
  readonly #clock: Clock
  readonly #since: number
  /** Oldest first. */
  #seconds: Second[] = []

  constructor(window: number, clock: Clock) {
    this.#window = window
    this.#clock = clock
    this.#since = clock.now()
  }

  onChosen: Observer['onChosen'] = ({ instance, lane = '', request: { serviceId } }) => {
    const second = this.#currentSecond()
    const lanes = second.lanes.get(serviceId) ?? new Map<string, number>()
    second.lanes.set(serviceId, lanes.set(lane, (lanes.get(lane) ?? 0) + 1))
    tallyIn(second, serviceId, instance).attempts += 1
  }

  onComplete: Observer['onComplete'] = ({ instance, status, blamed, latency = 0, request }) => {
    if (!instance || (status === 'discarded' && !blamed)) return
    const tally = tallyIn(this.#currentSecond(), request.serviceId, instance)
    if (blamed) tally.failures += 1
    else if (status === 'failed') tally.abandoned += 1
    else tally.latencies.add(latency)
  }

  read(services: readonly ServiceSnapshot[]): ServiceTraffic[] {
    const now = this.#clock.now()
    const start = this.#windowStart(now)
    const recent = this.#seconds.filter((second) => second.start >= start)
    return services.map((service) => ({
      ...service,
      ...trafficOf(service, recent, Math.max(now - start, Math.min(STEP, this.#window))),
      history: this.#seconds
        .filter((second) => second.start > now - HISTORY_SPAN)
        .flatMap((second) => periodOf(second, service, now)),
    }))
  }

  /** The first whole second in the window, or else the one under way. */
  #windowStart(now: number): number {
    const steps = (now - this.#since) / STEP
    return this.#since + STEP * Math.max(0, Math.min(Math.ceil(steps - this.#window / STEP), Math.floor(steps)))
  }

  #currentSecond(): Second {
    const now = this.#clock.now()
    const latest = this.#seconds.at(-1)
    if (latest && now < latest.start + STEP) return latest
    const start = this.#since + STEP * Math.floor((now - this.#since) / STEP)
    const second: Second = { start, instances: new Map(), lanes: new Map() }
    this.#seconds = [...this.#seconds.filter((each) => each.start > now - HISTORY_SPAN), second]
    for (const each of this.#seconds) if (each.start < this.#windowStart(now)) each.instances.clear()
    return second
  }
}

export const instanceKey = (serviceId: string, instance: ServiceInstance) =>
  `${serviceId} ${authorityOf(instance)} ${instance.instanceId}`

function tallyIn({ instances }: Second, serviceId: string, instance: ServiceInstance): Tally {
  const key = instanceKey(serviceId, instance)
  const tally = instances.get(key) ?? new Tally()
  instances.set(key, tally)
  return tally
}

function trafficOf({ serviceId, instances }: ServiceSnapshot, seconds: readonly Second[], period: number) {
  const tallies = instances.map((instance) => {
    const key = instanceKey(serviceId, instance)
    return Tally.sum(seconds.map((second) => second.instances.get(key)))
  })
  const total = tallies.reduce((sum, { attempts }) => sum + attempts, 0)
  const figuresOf = ({ attempts, outcomes }: Tally) => ({
    rate: (attempts * 1000) / period,
    share: total && attempts / total,
    ...outcomes,
  })
  const lanes = new Map<string, Tally[]>(instances.map(({ lane }) => [lane, []]))
  for (const [index, { lane }] of instances.entries()) lanes.get(lane)?.push(tallies[index] as Tally)
  return {
    period,
    rate: (total * 1000) / period,
    instances: instances.map((instance, index) => ({
      ...instance,
      shareOfTurns: instance.share,
      ...figuresOf(tallies[index] as Tally),
    })),
    lanes: [...lanes].map(([name, own]) => ({ name, ...figuresOf(Tally.sum(own)) })).sort(defaultLaneFirst),
  }
}

function periodOf({ start, lanes }: Second, { serviceId }: ServiceSnapshot, now: number): Period[] {
  const counts = [...(lanes.get(serviceId) ?? [])]
  const total = counts.reduce((sum, [, attempts]) => sum + attempts, 0)
  const shares = counts.map(([name, attempts]) => ({ name, rate: attempts, share: attempts / total }))
  return total === 0
    ? []
    : [{ from: now - start, to: Math.max(0, now - start - STEP), lanes: shares.sort(defaultLaneFirst) }]
}

function defaultLaneFirst(a: LaneStatus, b: LaneStatus): number {
  return Number(b.name === 'default') - Number(a.name === 'default') || a.name.localeCompare(b.name, 'en')
}

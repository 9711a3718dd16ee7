import { authorityOf } from '../../core/instance.js'
import type { InstanceSnapshot, ServiceSnapshot } from '../../engine/snapshot.js'

export const HISTORY_SPAN = 60_000
/** Just under the page's period, so that each of its polls takes a sample and a crowd of viewers takes no more. */
const SAMPLE_PERIOD = 900

export interface Traffic {
  /** Attempts a second. */
  readonly rate: number
  /** From 0 to 1, of the service's attempts. */
  readonly share: number
}

export interface InstanceStatus extends InstanceSnapshot, Traffic {
  /** The snapshot's `share`, which here gives its name to the share of the traffic. */
  readonly shareOfTurns: number
  /** From 0 to 1, of its own attempts. */
  readonly failureRate: number
  /** Milliseconds, over its successes. */
  readonly meanLatency: number | undefined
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

export interface ServiceStatus extends ServiceSnapshot {
  readonly rate: number
  readonly instances: readonly InstanceStatus[]
  readonly lanes: readonly LaneStatus[]
  readonly history: readonly Period[]
}

interface Sample {
  readonly at: number
  readonly counts: ReadonlyMap<string, Pick<InstanceSnapshot, 'attempts' | 'failures' | 'successes' | 'successTime'>>
}

/** Turns counters into rates. It samples only when it is read, so an unwatched page costs nothing. */
export class TrafficMeter {
  readonly #window: number
  /** Oldest first. Only the first is older than the window. */
  #samples: Sample[]
  /** With times on the clock's own scale. */
  #histories = new Map<string, Period[]>()

  constructor(window: number, services: readonly ServiceSnapshot[], now: number) {
    this.#window = window
    this.#samples = [sampleOf(services, now)]
  }

  read(services: readonly ServiceSnapshot[], now: number): ServiceStatus[] {
    const latest = this.#samples.at(-1) as Sample
    const start = this.#samples.findLastIndex(({ at }) => at <= now - this.#window)
    this.#samples = this.#samples.slice(Math.max(start, 0))
    if (now - latest.at >= SAMPLE_PERIOD) this.#sample(services, latest, now)
    return services.map((service) => {
      const periods = this.#histories.get(serviceKey(service)) ?? []
      const history = periods.map(({ from, to, lanes }) => ({ from: now - from, to: now - to, lanes }))
      return { ...service, ...trafficSince(this.#samples[0] as Sample, service, now), history }
    })
  }

  #sample(services: readonly ServiceSnapshot[], latest: Sample, now: number): void {
    const histories = services.map((service): [string, Period[]] => {
      const kept = this.#histories.get(serviceKey(service))?.filter(({ to }) => to > now - HISTORY_SPAN) ?? []
      const { lanes } = trafficSince(latest, service, now)
      return [serviceKey(service), [...kept, { from: latest.at, to: now, lanes }]]
    })
    this.#histories = new Map(histories)
    this.#samples.push(sampleOf(services, now))
  }
}

function trafficSince(then: Sample, service: ServiceSnapshot, now: number) {
  const changes = service.instances.map((instance) => {
    const before = then.counts.get(instanceKey(service, instance))
    // An instance that left and came back counts from zero again.
    const {
      attempts = 0,
      failures = 0,
      successes = 0,
      successTime = 0,
    } = before && before.attempts <= instance.attempts ? before : {}
    const meanLatency =
      instance.successes > successes
        ? (instance.successTime - successTime) / (instance.successes - successes)
        : undefined
    return {
      instance,
      attempts: instance.attempts - attempts,
      failures: Math.max(instance.failures - failures, 0),
      meanLatency,
    }
  })
  const total = changes.reduce((sum, { attempts }) => sum + attempts, 0)
  const traffic = (attempts: number): Traffic => ({
    rate: (attempts * 1000) / Math.max(now - then.at, SAMPLE_PERIOD),
    share: total && attempts / total,
  })
  const perLane = new Map<string, number>()
  for (const { instance, attempts } of changes) perLane.set(instance.lane, (perLane.get(instance.lane) ?? 0) + attempts)
  return {
    rate: traffic(total).rate,
    instances: changes.map(({ instance, attempts, failures, meanLatency }) => ({
      ...instance,
      shareOfTurns: instance.share,
      meanLatency,
      ...traffic(attempts),
      failureRate: failures && failures / Math.max(attempts, failures),
    })),
    lanes: [...perLane].map(([name, attempts]) => ({ name, ...traffic(attempts) })).sort(defaultLaneFirst),
  }
}

function defaultLaneFirst(a: LaneStatus, b: LaneStatus): number {
  return Number(b.name === 'default') - Number(a.name === 'default') || a.name.localeCompare(b.name, 'en')
}

function sampleOf(services: readonly ServiceSnapshot[], at: number): Sample {
  const counts = services.flatMap((service) =>
    service.instances.map((instance) => {
      const { attempts, failures, successes, successTime } = instance
      return [instanceKey(service, instance), { attempts, failures, successes, successTime }] as const
    }),
  )
  return { at, counts: new Map(counts) }
}

const serviceKey = ({ serviceId, url = '' }: ServiceSnapshot) => `${serviceId} ${url}`
const instanceKey = (service: ServiceSnapshot, instance: InstanceSnapshot) =>
  `${serviceKey(service)} ${authorityOf(instance)} ${instance.instanceId}`

import * as v from 'valibot'
import type { Environment } from '../core/environment.js'
import type { ServiceInstance } from '../core/instance.js'
import { numberBetween, port, positiveDuration, section, text, wholeNumber } from '../support/schema.js'
import { jittered } from '../support/time/backoff.js'
import { inBackground, type Timer } from '../support/time/clock.js'
import { Deadline } from '../support/time/deadline.js'
import type { Member } from './member.js'
import type { Roster } from './roster.js'

export const healthCheckSchema = section({
  /** Default `/actuator/health`. Any 2xx passes. */
  path: v.pipe(text, v.regex(/^\/[!-~]*$/, 'must start with "/" and be percent-encoded')),
  /** Default: the instance's own. */
  port,
  /** Default 10s. */
  interval: positiveDuration,
  /** Default 2s. */
  timeout: positiveDuration,
  /** Each interval is moved by up to this share of itself. Default 0.1. */
  jitter: numberBetween(0, 1),
  /** Failed checks in a row that take an instance out. Its very first check needs only one. Default 2. */
  unhealthyThreshold: wholeNumber(1),
  /** Passed checks in a row that bring it back. Default 2. */
  healthyThreshold: wholeNumber(1),
})

const DEFAULTS = {
  path: '/actuator/health',
  interval: 10_000,
  timeout: 2000,
  jitter: 0.1,
  unhealthyThreshold: 2,
  healthyThreshold: 2,
}

type Settings = typeof DEFAULTS & { port?: number }

/** Asks one instance, and rejects if it gives no answer. Must settle once `signal` aborts. */
export type Probe = (
  instance: ServiceInstance,
  target: { path: string; port?: number },
  signal: AbortSignal,
) => Promise<boolean>

/** Probes every member of a roster on its own schedule. Passing a check never closes a circuit breaker. */
export class HealthChecker {
  readonly #roster: Roster
  readonly #environment: Environment
  readonly #probe: Probe
  readonly #stops = new Map<Member, () => void>()
  #settings: Settings | undefined

  constructor(roster: Roster, environment: Environment, probe: Probe) {
    this.#roster = roster
    this.#environment = environment
    this.#probe = probe
  }

  /** `undefined` turns the checks off, and forgets their verdicts. */
  configure(given: v.InferOutput<typeof healthCheckSchema> | undefined): void {
    this.#settings = given && { ...DEFAULTS, ...given }
    for (const [member, stop] of this.#stops) {
      stop()
      if (!given) this.#roster.setHealth(member, 'passed')
    }
    this.#stops.clear()
    this.followRoster()
  }

  followRoster(): void {
    if (!this.#settings) return
    for (const [member, stop] of this.#stops) {
      if (member.listedIn !== undefined) continue
      stop()
      this.#stops.delete(member)
    }
    for (const member of this.#roster.members()) {
      if (!this.#stops.has(member)) this.#stops.set(member, this.#watch(member, this.#settings))
    }
  }

  #watch(member: Member, settings: Settings): () => void {
    const { clock, random } = this.#environment
    let running: AbortController | undefined
    let stopped = false
    // The count of checks in a row that contradict the verdict. An instance has earned no patience at first.
    let contrary = member.healthy ? settings.unhealthyThreshold - 1 : 0

    const check = async () => {
      running = new AbortController()
      timer = new Deadline(inBackground(clock), settings.timeout, () => running?.abort())
      const answer = await this.#probe(member.instance, settings, running.signal).catch(() => undefined)
      const passed = answer === true
      if (stopped) return
      timer.cancel()
      timer = clock.background(jittered(settings.interval, settings.jitter, random), check)
      contrary = passed === member.healthy ? 0 : contrary + 1
      if (contrary < (passed ? settings.healthyThreshold : settings.unhealthyThreshold)) return
      contrary = 0
      this.#roster.setHealth(member, passed ? 'passed' : answer === false ? 'failed' : 'unanswered')
    }

    // The first checks are spread too, or a large service would be probed all at once.
    let timer: Timer = clock.background(random() * settings.jitter * settings.interval, check)
    return () => {
      stopped = true
      timer.cancel()
      running?.abort()
    }
  }
}

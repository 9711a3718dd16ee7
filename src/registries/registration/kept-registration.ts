import type { Environment } from '../../core/environment.js'
import { EvenkeelError } from '../../core/errors.js'
import type { ServiceInstance } from '../../core/instance.js'
import type { RegistrationChange, RegistrationHandle } from '../../core/registry.js'
import { isSetupFault } from '../../discovery/errors.js'
import { pause } from '../../discovery/with-deadline.js'
import type { Subscription } from '../../support/rx.js'
import { messageOf } from '../../support/thrown.js'
import { backoffDelay, jittered } from '../../support/time/backoff.js'
import type { Timer } from '../../support/time/clock.js'
import type { EntryStatus, RegistryEntry, RegistryWriter } from './entry.js'
import { Holders } from './holders.js'
import { ailmentsOf, type OwnHealth } from './own-health.js'
import { changedWish, type Wish } from './registered-instance.js'

/** For the workers that stay to tie a shared record to a connection of theirs. */
const HANDOVER = 300
const FIRST_RETRY = 200
const LONGEST_RETRY = 5000

/** Keeps one instance registered: it renews the entry, and writes it again when it has changed or been forgotten. */
export class KeptRegistration implements RegistrationHandle {
  readonly #writer: RegistryWriter
  readonly #entry: RegistryEntry
  readonly #environment: Environment
  readonly #onEnd: () => void
  readonly #holders: Holders | undefined
  #wish: Wish
  #isHealthy = true
  #healthChecks: Subscription | undefined
  /** What the registry is believed to hold. */
  #written: { readonly instance: ServiceInstance; readonly status: EntryStatus } | undefined
  #queue: Promise<unknown> = Promise.resolve()
  #timer: Timer | undefined
  #failures = 0
  #woken = false
  #ending: Promise<void> | undefined

  constructor(wish: Wish, writer: RegistryWriter, environment: Environment, onEnd: () => void) {
    writer.check?.(wish.instance)
    const record = writer.recordOf?.(wish.instance)
    this.#holders = record && new Holders([writer.name, ...record], () => this.#takeOver(), environment.log)
    this.#wish = wish
    this.#writer = writer
    this.#environment = environment
    this.#onEnd = onEnd
    this.#entry = writer.entry(() => this.#wake())
  }

  get instance(): ServiceInstance {
    return this.#wish.instance
  }

  get active(): boolean {
    return !this.#ending
  }

  /** Writes the entry once `after` has settled. Unless `failFast`, an outage is left to the heartbeat to wait out. */
  async start(failFast: boolean, health: OwnHealth | undefined, after?: Promise<void>): Promise<void> {
    if (after || health) this.#queue = Promise.allSettled([after, health && this.#follow(health)])
    try {
      await this.#inTurn(() => this.#reconcile())
    } catch (cause) {
      if (!failFast && !isSetupFault(cause)) return
      // The write may have arrived although its answer did not.
      this.deregister().catch(() => {})
      throw this.#failure('register', cause)
    }
  }

  async update(change: RegistrationChange): Promise<void> {
    const { serviceId } = this.instance
    if (this.#ending) throw new EvenkeelError('CLOSED', `${this.#label} has been deregistered`, { serviceId })
    const changed = changedWish(this.#wish, change)
    this.#writer.check?.(changed.instance)
    this.#wish = changed
    await this.#inTurn(() => this.#reconcile()).catch((cause) => {
      throw this.#failure('update', cause)
    })
  }

  deregister(): Promise<void> {
    this.#timer?.cancel()
    this.#healthChecks?.unsubscribe()
    this.#ending ??= this.#inTurn(async () => {
      try {
        if (this.#holders?.leave()) return await this.#handOver()
        await this.#entry.remove(this.instance)
        if (this.#written) this.#environment.log.info(`deregistered ${this.#label}`)
      } catch (cause) {
        throw this.#failure('deregister', cause)
      } finally {
        this.#onEnd()
      }
    })
    return this.#ending
  }

  get #label(): string {
    return `${this.instance.instanceId} in ${this.#writer.name}`
  }

  /** Resolves once the health function has spoken, so that a sick instance is never listed as well. */
  #follow(health: OwnHealth): Promise<void> {
    return new Promise((resolve) => {
      const { log } = this.#environment
      this.#healthChecks = ailmentsOf(health, this.#environment).subscribe((ailment) => {
        resolve()
        if (this.#isHealthy === (ailment === undefined)) return
        this.#isHealthy = ailment === undefined
        if (this.#isHealthy) log.info(`${this.#label} is healthy again`)
        else log.warn(`${this.#label} fails its health function: ${ailment}`, { serviceId: this.instance.serviceId })
        this.#wake()
      })
      this.#healthChecks.add(() => resolve())
    })
  }

  async #handOver(): Promise<void> {
    const { clock, log } = this.#environment
    if (this.#entry.release) await pause(clock, HANDOVER)
    await this.#entry.release?.(this.instance)
    log.info(`left ${this.#label} to the other processes that share it`)
  }

  /** The record may be the departed process's, or hold what only that one wanted. In turn, as a write under way may be too early. */
  #takeOver(): void {
    this.#inTurn(() => {
      this.#written = undefined
      return this.#reconcile()
    }).catch(() => {})
  }

  // In order, so that a heartbeat under way cannot bring back an entry that has just been removed.
  #inTurn(step: () => Promise<void>): Promise<void> {
    const done = this.#queue.then(step)
    this.#queue = done.catch(() => {})
    return done
  }

  async #reconcile(): Promise<void> {
    if (this.#ending) return
    const { log, random } = this.#environment
    const { instance, inService } = this.#wish
    const status = inService ? (this.#isHealthy ? 'up' : 'down') : 'out-of-service'
    const heartbeat = this.#writer.heartbeat(instance)
    const isCurrent = () => this.#written?.instance === instance && this.#written.status === status
    this.#timer?.cancel()
    this.#woken = false
    this.#holders?.join()
    try {
      // A change that the registry keeps turning down must not let the entry that it does hold expire.
      const held = isCurrent() || this.#failures > 0 ? this.#written : undefined
      if (held && !(await this.#entry.renew(held.instance, held.status))) this.#written = undefined
      if (!isCurrent() && !this.#ending) {
        await this.#entry.write(instance, status)
        log.info(`${this.#written ? 'updated' : 'registered'} ${this.#label}${status === 'up' ? '' : ` as ${status}`}`)
        this.#written = { instance, status }
      } else if (this.#failures > 0) log.info(`${this.#label} is being renewed again`)
      this.#failures = 0
      this.#beatAfter(this.#woken ? 0 : jittered(heartbeat, 0.1, random))
    } catch (error) {
      if (this.#failures++ === 0)
        log.warn(`could not keep ${this.#label} up to date: ${messageOf(error)}`, {
          serviceId: this.instance.serviceId,
          err: error,
        })
      const backoff = { initial: FIRST_RETRY, max: Math.min(heartbeat, LONGEST_RETRY) }
      this.#beatAfter(backoffDelay(backoff, this.#failures, random))
      throw error
    }
  }

  #wake(): void {
    // After a failure a retry is already due, and waking would defeat its backoff.
    if (this.#woken || this.#failures > 0) return
    this.#woken = true
    this.#beatAfter(0)
  }

  #beatAfter(delay: number): void {
    this.#timer?.cancel()
    if (this.#ending) return
    // A failure has been logged, and has set the next beat.
    const beat = () => void this.#inTurn(() => this.#reconcile()).catch(() => {})
    this.#timer = this.#environment.clock.background(delay, beat)
  }

  #failure(verb: string, cause: unknown): EvenkeelError {
    const code = cause instanceof EvenkeelError ? cause.code : 'REGISTRATION_FAILED'
    const message = `Could not ${verb} ${this.#label}: ${messageOf(cause)}`
    return new EvenkeelError(code, message, { serviceId: this.instance.serviceId, cause })
  }
}

import { backoffDelay, jittered } from '../../core/backoff.js'
import type { Timer } from '../../core/clock.js'
import type { Environment } from '../../core/environment.js'
import { EvenkeelError, messageOf } from '../../core/errors.js'
import type { ServiceInstance } from '../../core/instance.js'
import type { RegistrationChange, RegistrationHandle } from '../../core/registry.js'
import { isSetupFault } from '../../discovery/errors.js'
import { changedInstance } from './registered-instance.js'

/** One instance's record in a registry. No two calls overlap, and each ends within a deadline. */
export interface RegistryEntry {
  /** Creates the record or replaces it. */
  write(instance: ServiceInstance): Promise<void>
  /** The heartbeat. It gives false if the registry no longer has the record. */
  renew(instance: ServiceInstance): Promise<boolean>
  /** Succeeds too if the record is already gone. It is the last call. */
  remove(instance: ServiceInstance): Promise<void>
}

export interface RegistryWriter {
  /** The registry's name, for messages. */
  readonly name: string
  /** Milliseconds between renewals. */
  readonly heartbeat: number
  /** Throws if this registry cannot hold the instance. */
  check?(instance: ServiceInstance): void
  /** `wake` brings the next heartbeat forward, for an entry that learns by itself that it is in danger. */
  entry(wake: () => void): RegistryEntry
}

const FIRST_RETRY = 200
const LONGEST_RETRY = 5000

/** Keeps one instance registered: it renews the entry, and writes it again when it has changed or been forgotten. */
export class KeptRegistration implements RegistrationHandle {
  readonly #writer: RegistryWriter
  readonly #entry: RegistryEntry
  readonly #environment: Environment
  readonly #onEnd: () => void
  #instance: ServiceInstance
  /** What the registry is believed to hold. */
  #written: ServiceInstance | undefined
  #queue: Promise<unknown> = Promise.resolve()
  #timer: Timer | undefined
  #failures = 0
  #woken = false
  #ending: Promise<void> | undefined

  constructor(instance: ServiceInstance, writer: RegistryWriter, environment: Environment, onEnd: () => void) {
    writer.check?.(instance)
    this.#instance = instance
    this.#writer = writer
    this.#environment = environment
    this.#onEnd = onEnd
    this.#entry = writer.entry(() => this.#wake())
  }

  get instance(): ServiceInstance {
    return this.#instance
  }

  get active(): boolean {
    return !this.#ending
  }

  /** Writes the entry once `after` has settled. Unless `failFast`, an outage is left to the heartbeat to wait out. */
  async start(failFast: boolean, after?: Promise<void>): Promise<void> {
    if (after) this.#queue = after.catch(() => {})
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
    const { serviceId } = this.#instance
    if (this.#ending) throw new EvenkeelError('CLOSED', `${this.#label} has been deregistered`, { serviceId })
    const changed = changedInstance(this.#instance, change)
    this.#writer.check?.(changed)
    this.#instance = changed
    await this.#inTurn(() => this.#reconcile()).catch((cause) => {
      throw this.#failure('update', cause)
    })
  }

  deregister(): Promise<void> {
    this.#timer?.cancel()
    this.#ending ??= this.#inTurn(async () => {
      try {
        await this.#entry.remove(this.#instance)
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
    return `${this.#instance.instanceId} in ${this.#writer.name}`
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
    const { heartbeat } = this.#writer
    const instance = this.#instance
    this.#timer?.cancel()
    this.#woken = false
    try {
      // A change that the registry keeps turning down must not let the entry that it does hold expire.
      const renewable = this.#written === instance || this.#failures > 0 ? this.#written : undefined
      if (renewable && !(await this.#entry.renew(renewable))) this.#written = undefined
      if (this.#written !== instance && !this.#ending) {
        await this.#entry.write(instance)
        log.info(`${this.#written ? 'updated' : 'registered'} ${this.#label}`)
        this.#written = instance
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
    return new EvenkeelError(code, message, { serviceId: this.#instance.serviceId, cause })
  }
}

import { AsyncResource } from 'node:async_hooks'
import { channel } from 'node:diagnostics_channel'
import { Call } from '../call/call.js'
import type { Observer } from '../call/reporter.js'
import { closedError, LoadBalancerClientFactory, sourcesOf } from '../context/client-factory.js'
import type { ServiceContext, Shared } from '../context/service-context.js'
import { createEnvironment, type Environment } from '../core/environment.js'
import type { LoadBalancerEvent } from '../core/events.js'
import type { InstanceList } from '../core/instance.js'
import type { Lifetime } from '../core/lifetime.js'
import { guarded } from '../core/logger.js'
import { parseOptions } from '../core/parse-options.js'
import type { RequestFacts } from '../core/request.js'
import { withoutCredentials } from '../core/secrets.js'
import { keepSubscribed } from '../discovery/resubscribe.js'
import { changesBetween } from '../options/display.js'
import { type CallOptions, type LoadBalancerOptions, optionsSchema, type Settings } from '../options/options.js'
import { type OptionsSource, ORIGIN, REMOTE, UNAVAILABLE, withDocument } from '../options/updates.js'
import { Observable, Subject } from '../support/rx.js'
import { waitUntil } from '../support/time/clock.js'
import { logEvent } from './log-event.js'
import { Marks } from './marks.js'
import { Unmatched } from './unmatched.js'

/** Checks new settings, and may throw to refuse them. Returns the step that switches over, which must not throw. */
export type Participant = (settings: Settings) => () => void

const EVENT_CHANNEL = channel('evenkeel:event')

/** What every face shares: the options in force, the services, and those who watch. */
export class Engine {
  readonly environment: Environment
  readonly services: LoadBalancerClientFactory
  readonly marks = new Marks()
  readonly events = new Subject<LoadBalancerEvent>()
  options: LoadBalancerOptions
  settings: Settings
  /** Of the options in force. */
  version = 1
  observers: readonly Observer[] = []
  readonly unmatched: Unmatched

  /** The async context in which the balancer was made. */
  readonly #home = new AsyncResource('evenkeel')
  readonly #participants = new Set<Participant>()
  readonly #followings = new Set<() => void>()
  /** The remote sources that are followed, and have not yet given options that were accepted. */
  readonly #awaited = new Set<OptionsSource>()
  #closing: Promise<void> | undefined

  constructor(options: LoadBalancerOptions, probeWith: Shared['probeWith']) {
    this.settings = parseOptions(optionsSchema, options, 'options')
    this.options = options
    this.environment = createEnvironment(this.settings)
    this.marks.configure(this.settings)
    const clientId = String(this.environment.random())
    this.services = new LoadBalancerClientFactory(this.settings, {
      ...this.environment,
      clientId,
      probeWith,
      emit: (event) => this.#emit(event),
      detached: (run) => this.#home.runInAsyncScope(run),
    })
    this.unmatched = new Unmatched(this.services, () => this.settings, this.environment.log)
  }

  get awaitsOptions(): boolean {
    return this.#awaited.size > 0
  }

  get isClosed(): boolean {
    return this.#closing !== undefined
  }

  /** A fixed address may be anyone's, so no mark travels to it. */
  createCall(
    service: ServiceContext,
    facts: RequestFacts,
    overrides: CallOptions | undefined,
    lifetime?: Lifetime,
  ): Call {
    const { scope } = this.marks
    const marked = service.url === undefined ? scope : undefined
    return new Call(service, facts, overrides, marked, this.observers, lifetime ?? scope?.lifetime)
  }

  instances(serviceId: string): Observable<InstanceList> {
    return new Observable((subscriber) => {
      const service = this.services.get(serviceId)
      service.watchers += 1
      subscriber.add(() => {
        service.watchers -= 1
      })
      subscriber.add(service.lists.subscribe(subscriber))
    })
  }

  /** Returns the way to stop observing. */
  observe(observer: Observer): () => void {
    this.observers = [...this.observers, observer]
    return () => {
      this.observers = this.observers.filter((other) => other !== observer)
    }
  }

  /** Lets an upper floor take part in every update, starting with the settings in force. Returns the way to leave. */
  participate(participant: Participant): () => void {
    participant(this.settings)()
    this.#participants.add(participant)
    return () => this.#participants.delete(participant)
  }

  /** Switches to the options that `next` makes of the current ones. If anything refuses them, nothing changes. */
  update(next: (current: LoadBalancerOptions) => LoadBalancerOptions, source = 'lb.update()'): void {
    const before = this.settings
    const previous = sourcesOf(before)
    try {
      const options = next(this.options)
      const settings = parseOptions(optionsSchema, options, 'options')
      const commits = [...[...this.#participants].map((prepare) => prepare(settings)), this.services.prepare(settings)]
      this.options = options
      this.settings = settings
      this.marks.configure(settings)
      for (const commit of commits) this.#home.runInAsyncScope(commit)
    } catch (error) {
      this.#emit({ type: 'options-refused', error })
      throw error
    }
    const current = sourcesOf(this.settings)
    for (const old of previous)
      if (!current.has(old)) guarded(this.environment.log, 'closing the old discovery', () => old.close?.())
    const changes = changesBetween(before, this.settings)
    if (changes.length > 0) this.version += 1
    this.#emit({ type: 'options-updated', source, version: this.version, changes })
  }

  follow(source: OptionsSource): () => void {
    if (this.#closing) return () => {}
    const lost = (error: unknown) => this.#emit({ type: 'options-unavailable', error })
    const apply = (document: Partial<LoadBalancerOptions> | Error) => {
      if (document instanceof Error && UNAVAILABLE in document) return lost(document)
      if (document instanceof Error) return this.#emit({ type: 'options-refused', error: document })
      try {
        const origin = withoutCredentials(String(Object(document)[ORIGIN] ?? 'lb.follow()'))
        this.update((current) => withDocument(current, document), origin)
        this.#awaited.delete(source)
      } catch {
        // `update` has reported it, and here there is no caller to throw to.
      }
    }
    if (REMOTE in source) this.#awaited.add(source)
    const stop = keepSubscribed(
      () => ('watch' in source ? source.watch(this.options) : source),
      apply,
      lost,
      this.environment,
    )
    this.#followings.add(stop)
    return () => {
      this.#followings.delete(stop)
      this.#awaited.delete(source)
      stop()
    }
  }

  close(grace: number): Promise<void> {
    this.#closing ??= this.#close(grace)
    return this.#closing
  }

  async #close(grace: number): Promise<void> {
    for (const stop of this.#followings) stop()
    this.services.seal()
    const services = this.services.contexts()
    await waitUntil(() => services.every(({ calls }) => calls.isEmpty), grace, this.environment.clock)
    // The newest go first, or aborting a call would make room for one that is queued behind it.
    for (const { serviceId, calls } of services)
      for (const call of calls.newestFirst()) call.abort(closedError(serviceId))
    this.services.close()
    this.marks.close()
    this.events.complete()
    await Promise.all([...sourcesOf(this.settings)].map(async (source) => source.close?.()))
  }

  #emit(event: LoadBalancerEvent): void {
    this.#home.runInAsyncScope(() => {
      logEvent(this.environment.log, event)
      this.unmatched.onEvent(event)
      this.events.next(event)
      EVENT_CHANNEL.publish(event)
    })
  }
}

import grpc, { type ChannelInterface, type connectivityState, type Deadline } from '@grpc/grpc-js'
import type { Call } from '../call/call.js'
import { throttledWarning } from '../core/logger.js'
import type { RequestFacts } from '../core/request.js'
import type { Engine } from '../engine/engine.js'
import { overlay } from '../options/layers.js'
import type { CallOptions } from '../options/options.js'
import type { Member } from '../resilience/member.js'
import { BalancedCall, type CallHome } from './balanced-call.js'
import { type ChannelSettings, InstanceChannel } from './instance-channel.js'
import type { ChannelCall, ParentCall } from './types.js'

const { connectivityState: State, propagate: Propagate, status: Code } = grpc

/** How often a watcher of the state looks at it. */
const STATE_POLL = 50

/** A channel to a whole service. It has an ordinary channel for each instance that it has called. */
export class BalancedChannel implements ChannelInterface, CallHome {
  readonly engine: Engine
  readonly warn: (message: string) => void
  readonly #serviceId: string
  readonly #overrides: CallOptions
  readonly #withoutAttemptTimeout: CallOptions
  readonly #settings: ChannelSettings
  readonly #members = new Set<Member>()
  #closed = false

  constructor(engine: Engine, serviceId: string, overrides: CallOptions, settings: ChannelSettings) {
    this.engine = engine
    this.warn = throttledWarning(engine.environment.log, engine.environment.clock)
    this.#serviceId = serviceId
    this.#overrides = Object.freeze(overrides)
    this.#withoutAttemptTimeout = Object.freeze(overlay<CallOptions>({ timeout: { attempt: false } }, overrides))
    this.#settings = settings
  }

  get isClosed(): boolean {
    return this.#closed || this.engine.isClosed
  }

  createCall(
    path: string,
    deadline: Deadline,
    host: string | null | undefined,
    parent: ParentCall,
    propagate: number | null | undefined,
  ): ChannelCall {
    if (this.#closed) throw new Error('Channel has been shut down')
    const inherits = (flag: number) => ((propagate ?? Propagate.DEFAULTS) & flag) !== 0
    const inherited = parent && inherits(Propagate.DEADLINE) ? Number(parent.getDeadline()) : Number.POSITIVE_INFINITY
    const call = new BalancedCall(this, { path, host, deadline: Math.min(Number(deadline), inherited) })
    if (parent && inherits(Propagate.CANCELLATION))
      parent.on('cancelled', () => call.cancelWithStatus(Code.CANCELLED, 'Cancelled by parent call'))
    return call
  }

  /** A stream may rightly be silent for hours, so the built-in `timeout.attempt` is off. One that the user set holds. */
  newCall(facts: RequestFacts): Call {
    const service = this.engine.services.get(this.#serviceId)
    const { timeout } = service.plan.settings
    const isSet = timeout === false || timeout?.attempt !== undefined
    return this.engine.createCall(service, facts, isSet ? this.#overrides : this.#withoutAttemptTimeout)
  }

  channelTo(member: Member, { service }: Call): InstanceChannel {
    const tls = service.plan.settings.tls || undefined
    const kept = member.connections?.get(this) as InstanceChannel | undefined
    // A trial must not go down the connection that may have caused the ejection.
    const isSuspect =
      member.ejectedAt !== undefined && member.breakers?.reason === 'silent' && kept?.isSilentSince(member.ejectedAt)
    if (kept?.serves(member.instance, tls) && !isSuspect) return kept
    kept?.destroy()
    if (this.#closed) throw new Error('Channel has been shut down')
    const forget = () => {
      this.#members.delete(member)
      member.connections?.delete(this)
    }
    const channel = new InstanceChannel(member.instance, tls, this.#settings, service.environment.clock, forget)
    this.#members.add(member)
    return member.keep(this, channel)
  }

  /** Closes its own connections. The balancer stays open. */
  close(): void {
    this.#closed = true
    for (const member of this.#members) member.connections?.get(this)?.destroy()
  }

  getTarget(): string {
    return `lb://${this.#serviceId}`
  }

  /** Ready means that the service has an instance. Connections are made by calls. */
  getConnectivityState(tryToConnect: boolean): connectivityState {
    if (this.isClosed) return State.SHUTDOWN
    const { services } = this.engine
    const service = tryToConnect ? services.get(this.#serviceId) : services.find(this.#serviceId)
    if (!service) return State.IDLE
    if (service.roster.serving.length > 0) return State.READY
    return service.cache.answered || service.cache.outage ? State.TRANSIENT_FAILURE : State.CONNECTING
  }

  watchConnectivityState(state: connectivityState, deadline: Deadline, callback: (error?: Error) => void): void {
    if (this.#closed) throw new Error('Channel has been shut down')
    const { clock } = this.engine.environment
    const look = () => {
      const timeLeft = Number(deadline) - Date.now()
      if (this.getConnectivityState(false) !== state) callback()
      else if (timeLeft <= 0) callback(new Error('Deadline passed without connectivity state change'))
      // As in grpc-js, a watch without a deadline does not keep the process alive.
      else if (timeLeft === Number.POSITIVE_INFINITY) clock.background(STATE_POLL, look)
      else clock.after(Math.min(STATE_POLL, timeLeft), look)
    }
    process.nextTick(look)
  }

  /** It is not listed in channelz. */
  getChannelzRef(): ReturnType<ChannelInterface['getChannelzRef']> {
    return { kind: 'channel', id: 0, name: this.getTarget() } as ReturnType<ChannelInterface['getChannelzRef']>
  }
}

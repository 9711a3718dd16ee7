import { AsyncResource } from 'node:async_hooks'
import grpc, { type CallCredentials, type Metadata, type StatusObject } from '@grpc/grpc-js'
import type { Call } from '../call/call.js'
import type { AttemptHandle, Transport } from '../call/transport.js'
import type { OutgoingRequest } from '../core/hooks.js'
import type { RequestFacts } from '../core/request.js'
import type { Engine } from '../engine/engine.js'
import { outgoingOf, tellsDeadline } from '../engine/outgoing.js'
import type { Member } from '../resilience/member.js'
import type { Timer } from '../support/time/clock.js'
import type { InstanceChannel } from './instance-channel.js'
import { MetadataHeaders, setHeaders } from './metadata.js'
import { Outbox } from './outbox.js'
import { StatusError } from './status.js'
import { GrpcStream, type StreamOwner } from './stream.js'
import type { CallListener, ChannelCall, MessageContext } from './types.js'

const { status: Code } = grpc

/** How often a call that asked to wait for a ready instance looks for one. */
const READY_POLL = 250
/** Node's timers cannot wait longer. grpc-js takes such a deadline for none, too. */
const MAX_TIMER = 2 ** 31 - 1

/** What a call needs of its channel. */
export interface CallHome {
  readonly engine: Engine
  readonly isClosed: boolean
  getTarget(): string
  newCall(facts: RequestFacts): Call
  channelTo(member: Member, call: Call): InstanceChannel
  warn(message: string): void
}

export interface CallTerms {
  readonly path: string
  /** In milliseconds since the epoch. */
  readonly deadline: number
  readonly host: string | null | undefined
}

/** One gRPC call. To the client it is a call of a channel, and to the attempt loop it is the transport. */
export class BalancedCall extends AsyncResource implements ChannelCall, Transport, StreamOwner {
  readonly isHttp = false
  /** No header of ours tells it: `createStream` puts it in gRPC's own. */
  readonly patience = Number.POSITIVE_INFINITY
  readonly outbox = new Outbox()
  expectsOneAnswer = false
  readonly #home: CallHome
  readonly #terms: CallTerms
  #streams: GrpcStream[] = []
  #credentials: CallCredentials | undefined
  /** How many attempts are waiting for `#credentials`. */
  #awaitingToken = 0

  // Set by `start`.
  #call: Call | undefined
  #listener: CallListener | undefined
  #metadata!: Metadata
  #request!: RequestFacts & { method: string; path: string }
  #waitsForReady = false

  #deadline: Timer | undefined
  #nextLook: Timer | undefined
  #mayRetry = true
  #wantsMessage = false
  #committed: ChannelCall | undefined
  #status: StatusObject | undefined

  constructor(home: CallHome, terms: CallTerms) {
    super('evenkeel.grpc')
    this.#home = home
    this.#terms = terms
  }

  // What the client calls.

  start(metadata: Metadata, listener: CallListener): void {
    this.#listener = listener
    const { path } = this.#terms
    this.#metadata = metadata.clone()
    this.#request = { method: 'POST', path, route: path, headers: new MetadataHeaders(this.#metadata) }
    this.#waitsForReady = metadata.getOptions().waitForReady === true
    // The wait is ours, and goes over all instances.
    if (this.#waitsForReady) this.#metadata.setOptions({ ...metadata.getOptions(), waitForReady: false })
    if (this.#status) return this.#report(this.#status)
    const timeLeft = this.#terms.deadline - Date.now()
    if (timeLeft <= 0) return this.#expire()
    if (timeLeft <= MAX_TIMER)
      this.#deadline = this.#home.engine.environment.clock.after(timeLeft, () => this.#expire())
    this.#begin()
  }

  sendMessageWithContext(context: MessageContext, message: Buffer): void {
    // As in grpc-js, a write after the end is never called back, so a source that is piped in stands still.
    if (!this.#status) this.outbox.add(context, message)
  }

  halfClose(): void {
    this.outbox.end()
  }

  startRead(): void {
    // A channel is not told a method's shape. But a client that expects one message asks for it right after `start`.
    if (!this.#wantsMessage) this.expectsOneAnswer = this.#listener !== undefined && this.outbox.isUnused
    this.#wantsMessage = true
    this.#committed?.startRead()
  }

  cancelWithStatus(code: number, details: string): void {
    const error = new StatusError(code, details)
    this.onReceiveStatus(StatusError.statusOf(error))
    this.#call?.abort(error)
  }

  setCredentials(credentials: CallCredentials): void {
    this.#credentials = grpc.credentials.createFromMetadataGenerator((options, callback) => {
      this.#awaitingToken += 1
      credentials
        .generateMetadata(options)
        .finally(() => {
          this.#awaitingToken -= 1
        })
        .then((metadata) => callback(null, metadata), callback)
    })
  }

  getPeer(): string {
    return this.#committed?.getPeer() ?? this.#home.getTarget()
  }

  getAuthContext(): ReturnType<ChannelCall['getAuthContext']> {
    return this.#committed?.getAuthContext?.() ?? null
  }

  getCallNumber(): number {
    return this.asyncId()
  }

  #begin(): void {
    try {
      const call = this.#home.newCall(this.#request)
      // Messages are kept for any call, as one that turns out never to have been sent moves on.
      this.outbox.maxBytes = call.policy.retry.maxReplayBytes
      this.#call = call
      this.#streams = []
      call.start(this)
    } catch (error) {
      this.onReceiveStatus(StatusError.statusOf(error))
    }
  }

  /** An open stream has the same deadline. It is left to fail by itself, so that its instance is held to account. */
  #expire(): void {
    this.#mayRetry = false
    if (!this.#streams.some(({ isOpen }) => isOpen)) this.cancelWithStatus(Code.DEADLINE_EXCEEDED, 'Deadline exceeded')
  }

  // What the attempt loop calls.

  get canResend(): boolean {
    return this.#mayRetry && this.outbox.replayable && Date.now() < this.#terms.deadline
  }

  get canHedge(): boolean {
    return this.canResend && this.outbox.complete
  }

  open(attempt: AttemptHandle): GrpcStream {
    const stream = new GrpcStream(this.#call as Call, this, attempt)
    this.#streams.push(stream)
    return stream
  }

  reject(error: unknown): void {
    const status = StatusError.statusOf(error)
    const waits = this.#waitsForReady && status.code === Code.UNAVAILABLE && !this.#home.isClosed
    if (!waits || this.#status || this.#streams.some(({ sent }) => sent)) return this.onReceiveStatus(status)
    if (!this.#mayRetry) return this.#expire()
    this.#nextLook = this.#home.engine.environment.clock.after(READY_POLL, () =>
      this.runInAsyncScope(this.#begin, this),
    )
  }

  dispose(): void {}

  // What an attempt calls.

  get awaitsToken(): boolean {
    return this.#awaitingToken > 0
  }

  channelTo(member: Member): InstanceChannel {
    return this.#home.channelTo(member, this.#call as Call)
  }

  metadataFor(attempt: AttemptHandle): Metadata | Promise<Metadata> {
    const earlier = this.#streams.filter(({ sent }) => sent).length
    const outgoing = outgoingOf(this.#call as Call, this.#home.engine.marks, this.#request, attempt, this)
    if (!outgoing && earlier === 0) return this.#metadata
    const build = (changed: OutgoingRequest | undefined) => {
      const metadata = this.#metadata.clone()
      if (changed) setHeaders(metadata, changed.headers, this.#home.warn)
      if (earlier > 0) metadata.set('grpc-previous-rpc-attempts', String(earlier))
      return metadata
    }
    // The deadline depends on the method's shape, which the client shows only after `start` has returned.
    const waitsForShape = this.#home.engine.marks.deadlines && !this.#wantsMessage
    return outgoing instanceof Promise || waitsForShape ? Promise.resolve(outgoing).then(build) : build(outgoing)
  }

  createStream({ channel }: InstanceChannel): ChannelCall {
    const { path, deadline, host } = this.#terms
    const stream = channel.createCall(
      path,
      Math.min(deadline, Date.now() + Math.ceil(this.#timeLeft)),
      host,
      null,
      null,
    )
    if (this.#credentials) stream.setCredentials(this.#credentials)
    return stream
  }

  /** A gRPC deadline ends a whole stream, and our own timeouts only the wait for its beginning. */
  get #timeLeft(): number {
    const call = this.#call as Call
    if (!tellsDeadline(call, this.#home.engine.marks)) return Number.POSITIVE_INFINITY
    if (this.expectsOneAnswer) return call.patience
    return call.lifetime?.timeLeft(call.clock.now()) ?? Number.POSITIVE_INFINITY
  }

  commitTo(stream: ChannelCall): void {
    this.#committed = stream
    this.outbox.commit()
    if (this.#wantsMessage) stream.startRead()
  }

  stopRetrying(): void {
    this.#mayRetry = false
  }

  onReceiveMetadata(metadata: Metadata): void {
    this.runInAsyncScope(() => this.#listener?.onReceiveMetadata(metadata))
  }

  onReceiveMessage(message: unknown): void {
    this.runInAsyncScope(() => this.#listener?.onReceiveMessage(message))
  }

  onReceiveStatus(status: StatusObject): void {
    if (this.#status) return
    this.#status = status
    this.#deadline?.cancel()
    this.#nextLook?.cancel()
    this.#report(status)
    this.outbox.close()
  }

  /** Never at once: the client has yet to give its caller the stream that it would end. */
  #report(status: StatusObject): void {
    const listener = this.#listener
    if (listener) process.nextTick(() => this.runInAsyncScope(() => listener.onReceiveStatus(status)))
  }
}

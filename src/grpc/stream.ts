import grpc, { type Metadata, type StatusObject } from '@grpc/grpc-js'
import type { Call } from '../call/call.js'
import type { AttemptHandle, UpstreamRequest } from '../call/transport.js'
import type { Member } from '../resilience/member.js'
import type { InstanceChannel } from './instance-channel.js'
import type { Outbox } from './outbox.js'
import { httpStatusOf, pushbackOf, StatusError } from './status.js'
import type { CallListener, ChannelCall } from './types.js'
import { isLocal, isUnprocessed, lacksToken, noteAnswered } from './unprocessed.js'

const { status: Code } = grpc

/** A caller who gives up on an answer sooner has changed their mind, which says nothing of the connection. */
const LONG_WAIT = 500

/** What the attempts of one gRPC call share. */
export interface StreamOwner extends CallListener {
  readonly outbox: Outbox
  readonly expectsOneAnswer: boolean
  readonly awaitsToken: boolean
  channelTo(member: Member): InstanceChannel
  metadataFor(attempt: AttemptHandle): Metadata | Promise<Metadata>
  /** With the method, the deadline and the credentials of the call. */
  createStream(channel: InstanceChannel): ChannelCall
  /** From now on this is the stream that the caller reads. */
  commitTo(stream: ChannelCall): void
  stopRetrying(): void
}

/** One gRPC attempt. As in gRPC's own retries, headers commit the call, and a status that comes without them does not. */
export class GrpcStream implements UpstreamRequest, CallListener {
  sent = false
  readonly #call: Call
  readonly #owner: StreamOwner
  readonly #attempt: AttemptHandle
  #channel: InstanceChannel | undefined
  #stream: ChannelCall | undefined
  /** Ends the wait for a connection, and later the sending. */
  #stop: (() => void) | undefined
  #head: Metadata | undefined
  #status: StatusObject | undefined
  #delivered = false
  #cancelled = false
  #sentAt = 0

  constructor(call: Call, owner: StreamOwner, attempt: AttemptHandle) {
    this.#call = call
    this.#owner = owner
    this.#attempt = attempt
  }

  /** Whether grpc-js has it, and will end it at the deadline. */
  get isOpen(): boolean {
    return this.#stream !== undefined && !this.#status && !this.#cancelled
  }

  get silence(): UpstreamRequest['silence'] {
    if (!this.#channel) return 'local'
    if (this.#owner.awaitsToken) return 'caller'
    // A server may well wait for the caller's last message before it says anything.
    return !this.sent || this.#owner.outbox.complete ? 'instance' : 'caller'
  }

  get mayBeQuiet(): boolean {
    return this.sent && !this.#owner.expectsOneAnswer
  }

  start(): void {
    const metadata = this.#owner.metadataFor(this.#attempt)
    if (metadata instanceof Promise) void metadata.then((ready) => this.#cancelled || this.#connect(ready))
    else this.#connect(metadata)
  }

  deliver(): void {
    this.#delivered = true
    if (this.#head) {
      this.#owner.onReceiveMetadata(this.#head)
      this.#owner.commitTo(this.#stream as ChannelCall)
    }
    if (this.#status) this.#owner.onReceiveStatus(this.#status)
  }

  cancel(reason: unknown): void {
    if (this.#cancelled || this.#status) return
    const status = StatusError.statusOf(reason)
    if (this.#call.clock.now() - this.#sentAt >= LONG_WAIT) this.#noteUnanswered()
    this.#cancelled = true
    this.#stop?.()
    this.#stream?.cancelWithStatus(Code.CANCELLED, status.details)
    if (this.#delivered) this.#owner.onReceiveStatus(status)
  }

  onReceiveMetadata(metadata: Metadata): void {
    if (this.#cancelled) return
    this.#head = metadata
    this.#noteAnswered()
    this.#attempt.respond(200)
  }

  onReceiveMessage(message: unknown): void {
    this.#channel?.heard()
    if (!this.#cancelled) this.#owner.onReceiveMessage(message)
  }

  onReceiveStatus(status: StatusObject): void {
    if (this.#cancelled) return
    const { code, details, metadata } = status
    const error = () => new StatusError(code, details, metadata)
    this.#status = status
    this.#stop?.()
    // A subscription ends at its deadline however well its instance is.
    const isOverdue = code === Code.DEADLINE_EXCEEDED
    const isOwnLimit = isOverdue && (this.mayBeQuiet || this.#owner.awaitsToken || this.#call.isOutOfTime)
    if (this.#head) {
      if (this.#delivered) this.#owner.onReceiveStatus(status)
      return httpStatusOf(status) >= 500 && !isOwnLimit
        ? this.#attempt.fail(error(), 'instance')
        : this.#attempt.finish()
    }
    if (!isLocal(status)) this.#noteAnswered()
    else if (isOverdue) this.#noteUnanswered()
    if (lacksToken(status) || isOwnLimit) return this.#attempt.fail(error(), 'caller')
    if (isUnprocessed(status, this.#stream as ChannelCall, (this.#channel as InstanceChannel).channel)) {
      this.sent = !this.#owner.outbox.replayable
      return this.#attempt.fail(error(), 'instance')
    }
    const pushback = pushbackOf(status)
    if (pushback === 'stop') this.#owner.stopRetrying()
    this.#attempt.respond(httpStatusOf(status), pushback === 'stop' ? undefined : pushback)
    this.#attempt.finish()
  }

  #noteAnswered(): void {
    const channel = this.#channel as InstanceChannel
    channel.heard()
    noteAnswered(this.#stream as ChannelCall, channel.channel)
  }

  #noteUnanswered(): void {
    if (this.#stream && !this.#head && !this.mayBeQuiet && this.silence === 'instance')
      this.#channel?.gaveNoAnswer(this.#sentAt)
  }

  #connect(metadata: Metadata): void {
    const { policy } = this.#call
    try {
      this.#channel = this.#owner.channelTo(this.#attempt.member)
    } catch (error) {
      return this.#attempt.fail(error, 'instance')
    }
    const channel = this.#channel
    if (channel.isReady) return this.#send(channel, metadata)
    this.#stop = channel.whenReady(policy.timeout.connect, (failure) => {
      if (failure) this.#attempt.fail(failure, 'instance')
      else this.#call.runInAsyncScope(this.#send, this, channel, metadata)
    })
  }

  #send(channel: InstanceChannel, metadata: Metadata): void {
    const { outbox } = this.#owner
    // Beside a hedge, the messages may have outgrown what is kept of them while this one was connecting.
    if (!outbox.replayable)
      return this.#attempt.fail(new Error('The messages are too large to be sent again.'), 'local')
    this.sent = true
    this.#sentAt = this.#call.clock.now()
    this.#stream = this.#owner.createStream(channel)
    this.#stream.start(metadata, this)
    this.#stop = outbox.sendTo(this.#stream, () => this.#attempt.progress())
  }
}

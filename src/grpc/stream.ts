import grpc, { type Metadata, type StatusObject } from '@grpc/grpc-js'
import type { Call } from '../call/call.js'
import type { AttemptHandle, Blame, UpstreamRequest } from '../call/transport.js'
import type { Member } from '../resilience/member.js'
import type { InstanceChannel } from './instance-channel.js'
import type { Outbox } from './outbox.js'
import { httpStatusOf, pushbackOf, StatusError } from './status.js'
import type { CallListener, ChannelCall } from './types.js'

const { status: Code } = grpc

/** What the attempts of one gRPC call share. */
export interface StreamOwner extends CallListener {
  readonly outbox: Outbox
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

  constructor(call: Call, owner: StreamOwner, attempt: AttemptHandle) {
    this.#call = call
    this.#owner = owner
    this.#attempt = attempt
  }

  /** Whether grpc-js has it, and will end it at the deadline. */
  get isOpen(): boolean {
    return this.#stream !== undefined && !this.#status && !this.#cancelled
  }

  get silence(): Blame {
    if (!this.#channel) return 'local'
    // A server may well wait for the caller's last message before it says anything.
    return !this.sent || this.#owner.outbox.complete ? 'instance' : 'caller'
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
    this.#cancelled = true
    this.#stop?.()
    this.#stream?.cancelWithStatus(Code.CANCELLED, status.details)
    if (this.#delivered) this.#owner.onReceiveStatus(status)
  }

  onReceiveMetadata(metadata: Metadata): void {
    if (this.#cancelled) return
    this.#head = metadata
    this.#attempt.respond(200)
  }

  onReceiveMessage(message: unknown): void {
    if (!this.#cancelled) this.#owner.onReceiveMessage(message)
  }

  onReceiveStatus(status: StatusObject): void {
    if (this.#cancelled) return
    const { code, details, metadata } = status
    const error = () => new StatusError(code, details, metadata)
    this.#status = status
    this.#stop?.()
    if (this.#head) {
      if (this.#delivered) this.#owner.onReceiveStatus(status)
      return httpStatusOf(status) >= 500 ? this.#attempt.fail(error(), 'instance') : this.#attempt.finish()
    }
    // A call that got no stream, as when the connection went just before it, has the channel's target for its peer.
    if (code !== Code.DEADLINE_EXCEEDED && this.#stream?.getPeer() === this.#channel?.channel.getTarget()) {
      this.sent = !this.#owner.outbox.replayable
      return this.#attempt.fail(error(), code === Code.UNAVAILABLE ? 'instance' : 'caller')
    }
    const pushback = pushbackOf(status)
    if (pushback === 'stop') this.#owner.stopRetrying()
    this.#attempt.respond(httpStatusOf(status), pushback === 'stop' ? undefined : pushback)
    this.#attempt.finish()
  }

  #connect(metadata: Metadata): void {
    const { clock, policy } = this.#call
    try {
      this.#channel = this.#owner.channelTo(this.#attempt.member)
    } catch (error) {
      return this.#attempt.fail(error, 'instance')
    }
    const channel = this.#channel
    if (channel.isReady) return this.#send(channel, metadata)
    this.#stop = channel.whenReady(clock, policy.timeout.connect, (failure) => {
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
    this.#stream = this.#owner.createStream(channel)
    this.#stream.start(metadata, this)
    this.#stop = outbox.sendTo(this.#stream, () => this.#attempt.progress())
  }
}

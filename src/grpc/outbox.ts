import type { ChannelCall, MessageContext } from './types.js'

/** Each message that is kept costs some hundred bytes besides its own. */
const MAX_MESSAGES = 16_384

/** A place in the stream of messages. It is filled when the caller writes, or ends the stream. */
interface Link {
  message?: { readonly bytes: Buffer; readonly context: MessageContext; readonly next: Link; sent: boolean }
  isEnd?: true
}

/** The messages of one call, kept from the first so that another attempt can send them again. */
export class Outbox {
  /** Once more than this has been sent, no message is kept. */
  maxBytes = 0
  /** Whether the caller has neither written nor ended the stream. */
  isUnused = true
  #head: Link | undefined = {}
  #tail = this.#head as Link
  #bytes = 0
  #count = 0
  /** The caller writes one message at a time, so only this one's callback can be waiting. */
  #latest: MessageContext = {}
  readonly #senders = new Set<() => void>()

  get replayable(): boolean {
    return this.#head !== undefined
  }

  /** Whether the caller has sent its last message. */
  get complete(): boolean {
    return this.#tail.isEnd === true
  }

  /** The context's callback runs when some attempt has written the message, so the instance sets the pace. */
  add(context: MessageContext, bytes: Buffer): void {
    const next = {}
    this.isUnused = false
    this.#latest = { ...context }
    this.#tail.message = { bytes, context: this.#latest, next, sent: false }
    this.#tail = next
    for (const send of this.#senders) send()
  }

  end(): void {
    this.isUnused = false
    this.#tail.isEnd = true
    for (const send of this.#senders) send()
  }

  /** No further attempt will be made, so each message can go once it is sent. */
  commit(): void {
    this.#head = undefined
  }

  /** The call is over. The write that is under way is called back. */
  close(): void {
    this.commit()
    process.nextTick(acknowledge, this.#latest)
  }

  /** Sends all messages, past and future, until the result is called. The outbox must be `replayable`. */
  sendTo(stream: ChannelCall, onProgress: () => void): () => void {
    let link = this.#head as Link
    let writing = false
    let written = 0
    const stop = () => void this.#senders.delete(send)
    const send = () => {
      const { message } = link
      // grpc-js takes one message at a time, and loses those that come before its callback.
      if (message && !writing) {
        const { bytes, context } = message
        if (!message.sent) this.#countSent(message)
        writing = true
        link = message.next
        const callback = () => {
          writing = false
          written++
          if (this.#senders.has(send)) {
            onProgress()
            send()
          }
          acknowledge(context)
        }
        stream.sendMessageWithContext({ flags: context.flags, callback }, bytes)
      }
      // An end may follow the only message at once. After others, grpc-js 1.12 would let it overtake the last.
      if (!link.isEnd || !this.#senders.has(send) || (writing && written > 0)) return
      stop()
      stream.halfClose()
    }
    this.#senders.add(send)
    send()
    return stop
  }

  #countSent(message: NonNullable<Link['message']>): void {
    message.sent = true
    this.#bytes += message.bytes.length
    if (this.#bytes > this.maxBytes || ++this.#count > MAX_MESSAGES) this.commit()
  }
}

function acknowledge(context: MessageContext): void {
  const { callback } = context
  context.callback = undefined
  callback?.()
}

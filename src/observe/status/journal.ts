import type { LoadBalancerEvent } from '../../core/events.js'
import type { Log } from '../../core/logger.js'
import type { Engine } from '../../engine/engine.js'
import { logEvent } from '../../engine/log-event.js'
import { messageOf } from '../../support/thrown.js'
import type { Clock } from '../../support/time/clock.js'

const MAX_ENTRIES = 20
const MAX_MESSAGE_LENGTH = 1000

export interface JournalEntry {
  /** In milliseconds. */
  readonly age: number
  readonly level: keyof Log
  readonly message: string
}

/** The balancer's latest events, in the words of its log. */
export class Journal {
  /** Why the latest update was refused, until one is accepted. */
  refusal: string | undefined
  readonly #clock: Clock
  #entries: { at: number; level: keyof Log; message: string }[] = []

  constructor({ events, environment }: Engine) {
    this.#clock = environment.clock
    events.subscribe((event) => this.#note(event))
  }

  /** Newest first. */
  entries(): JournalEntry[] {
    const now = this.#clock.now()
    return this.#entries.map(({ at, level, message }) => ({ age: now - at, level, message }))
  }

  #note(event: LoadBalancerEvent): void {
    if (event.type === 'options-refused') this.refusal = messageOf(event.error).slice(0, MAX_MESSAGE_LENGTH)
    if (event.type === 'options-updated') this.refusal = undefined
    const keep = (level: keyof Log) => (message: string) => {
      const entry = { at: this.#clock.now(), level, message: message.slice(0, MAX_MESSAGE_LENGTH) }
      this.#entries = [entry, ...this.#entries.slice(0, MAX_ENTRIES - 1)]
    }
    const log = { debug: keep('debug'), info: keep('info'), warn: keep('warn'), error: keep('error') }
    // As the table beside it names them.
    logEvent(log, event, ({ instanceId }) => instanceId)
  }
}

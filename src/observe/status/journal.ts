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
  /** How often it has come while it was in the list. `age` is of the last time. */
  readonly count: number
}

/** The balancer's latest events, in the words of its log. */
export class Journal {
  /** Why the latest update was refused, until one is accepted. */
  refusal: string | undefined
  readonly #clock: Clock
  #entries: { at: number; level: keyof Log; message: string; count: number }[] = []

  constructor({ events, environment }: Engine) {
    this.#clock = environment.clock
    events.subscribe((event) => this.#note(event))
  }

  /** Newest first. */
  entries(): JournalEntry[] {
    const now = this.#clock.now()
    return this.#entries.map(({ at, ...entry }) => ({ age: now - at, ...entry }))
  }

  #note(event: LoadBalancerEvent): void {
    if (event.type === 'options-refused') this.refusal = messageOf(event.error).slice(0, MAX_MESSAGE_LENGTH)
    if (event.type === 'options-updated') this.refusal = undefined
    const keep = (level: keyof Log) => (text: string) => {
      const message = text.slice(0, MAX_MESSAGE_LENGTH)
      const count = (this.#entries.find((entry) => entry.message === message)?.count ?? 0) + 1
      const others = this.#entries.filter((entry) => entry.message !== message)
      this.#entries = [{ at: this.#clock.now(), level, message, count }, ...others.slice(0, MAX_ENTRIES - 1)]
    }
    const log = { debug: keep('debug'), info: keep('info'), warn: keep('warn'), error: keep('error') }
    // As the table beside it names them.
    logEvent(log, event, ({ instanceId }) => instanceId)
  }
}

import type { Environment } from '../core/environment.js'
import { guarded } from '../core/logger.js'
import { isSecretName, REDACTED } from '../core/secrets.js'
import { messageOf } from '../support/thrown.js'
import type { ClientRequest, ClientResponse } from './messages.js'
import { redactJson, redactText } from './redaction.js'
import type { LogLevel } from './settings.js'

/** Writes one line when a call goes out, and one when it ends. */
export class CallLog {
  readonly #environment: Environment
  readonly #level: LogLevel
  readonly #subject: string
  readonly #startedAt: number

  constructor(environment: Environment, level: LogLevel, name: string, request: ClientRequest) {
    const { method, path, route, headers, body } = request
    // The path of `/reset/{token}` is a secret itself.
    const shown = isSecretName(route) ? path.replace(/^[^?]*/, () => route) : path
    this.#environment = environment
    this.#level = level
    this.#subject = name
    this.#startedAt = environment.clock.now()
    this.#write(`--> ${method} ${redactText(shown)}`, Object.entries(headers), body)
  }

  answered({ status, headers, body }: ClientResponse): void {
    this.#write(`<-- ${status} ${this.#elapsed()}`, [...headers], body)
  }

  failed(error: unknown): void {
    this.#write(`<-- failed ${this.#elapsed()}: ${messageOf(error)}`, [], undefined)
  }

  #elapsed(): string {
    return `after ${Math.round(this.#environment.clock.now() - this.#startedAt)} ms`
  }

  #write(summary: string, headers: readonly [string, unknown][], body: unknown): void {
    const { log } = this.#environment
    // A codec's result may be something that JSON cannot show.
    guarded(log, 'logging a call', () => {
      const parts = [`${this.#subject} ${summary}`]
      if (this.#level !== 'basic') parts.push(...headers.map(describeHeader))
      if (this.#level === 'full' && body !== undefined) parts.push(describeBody(body))
      log.debug(parts.join(' | '))
    })
  }
}

function describeHeader([name, value]: readonly [string, unknown]): string {
  return `${name}: ${isSecretName(name) ? REDACTED : redactText([value].flat().join(', '))}`
}

function describeBody(body: unknown): string {
  if (body instanceof Uint8Array) return `(${body.length} bytes)`
  if (body instanceof Blob) return `(${body.size} bytes)`
  if (typeof body !== 'string') return Symbol.asyncIterator in Object(body) ? '(a stream)' : redactJson(body)
  try {
    return redactJson(JSON.parse(body))
  } catch {
    return redactText(body)
  }
}

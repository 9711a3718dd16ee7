import { STATUS_CODES } from 'node:http'
import { EvenkeelError } from '../core/errors.js'
import { brand } from '../support/brand.js'
import { isRecord } from '../support/schema.js'
import { quote } from '../support/text/quote.js'
import { messageOf } from '../support/thrown.js'
import { mediaTypeOf } from './media-type.js'
import type { ClientResponse } from './messages.js'
import { redactText } from './redaction.js'

/** The endpoint that an error is about. */
export interface Subject {
  readonly serviceId: string
  /** Such as `orders.find`. */
  readonly name: string
}

/** RFC 9457. A standard member of the wrong type is left out, as it says. */
export interface Problem {
  readonly type: string
  readonly title?: string
  readonly status?: number
  readonly detail?: string
  readonly instance?: string
  readonly [extension: string]: unknown
}

const PROBLEM_MEMBERS = { type: 'string', title: 'string', status: 'number', detail: 'string', instance: 'string' }

/** A response whose status is not 2xx. Its code is `HTTP_STATUS`. */
export class HttpStatusError<Body = unknown> extends EvenkeelError {
  override name = 'HttpStatusError'
  readonly status: number
  // Getters, because `console.error` and loggers print an error's own fields, and these may hold secrets.
  readonly #headers: Headers
  readonly #body: Body
  readonly #problem: Problem | undefined

  /** `body` is that of the response, once it has been through the endpoint's `error` schema. */
  constructor({ serviceId, name }: Subject, response: ClientResponse, body: Body) {
    const { status, headers } = response
    const problem = problemIn(response)
    const said = problem?.detail ?? problem?.title
    const redirect = status < 400 && headers.has('location') ? ', a redirect that was not followed' : ''
    const answer = `${status} ${STATUS_CODES[status] ?? ''}`.trim()
    super('HTTP_STATUS', `${name} got ${answer}${redirect}${said ? `: ${quote(redactText(said))}` : ''}.`, {
      serviceId,
    })
    this.status = status
    this.#headers = headers
    this.#body = body
    this.#problem = problem
  }

  static {
    brand(HttpStatusError, 'http-status-error')
  }

  get headers(): Headers {
    return this.#headers
  }

  /** Decoded by its Content-Type; as text or bytes if that fails. */
  get body(): Body {
    return this.#body
  }

  /** Set when the body is `application/problem+json`. */
  get problem(): Problem | undefined {
    return this.#problem
  }
}

function problemIn({ headers, body }: ClientResponse): Problem | undefined {
  if (mediaTypeOf(headers.get('content-type') ?? '') !== 'application/problem+json' || !isRecord(body)) return undefined
  const problem = { ...body }
  for (const [member, type] of Object.entries(PROBLEM_MEMBERS))
    if (typeof problem[member] !== type) delete problem[member]
  return { type: 'about:blank', ...problem }
}

export function invalidArgument({ serviceId, name }: Subject, cause: unknown): EvenkeelError {
  return new EvenkeelError('INVALID_ARGUMENT', `${name} was not called: ${messageOf(cause)}.`, { serviceId, cause })
}

export function invalidResponse({ serviceId, name }: Subject, status: number, cause: unknown): EvenkeelError {
  const message = `${name} got a ${status} response that it cannot use: ${messageOf(cause)}.`
  return new EvenkeelError('INVALID_RESPONSE', message, { serviceId, cause })
}

import { STATUS_CODES } from 'node:http'
import { CALLER_LEFT } from '../call/refusals.js'
import { EvenkeelError } from '../core/errors.js'
import { brand } from '../support/brand.js'
import { codeOf, messageOf } from '../support/thrown.js'

/** Throw it from a filter, predicate or handler to answer with this status and the gateway's error body. */
export class GatewayError extends Error {
  override name = 'GatewayError'
  readonly status: number

  constructor(status: number, message = STATUS_CODES[status], options?: ErrorOptions) {
    super(message, options)
    this.status = status
  }

  static {
    brand(GatewayError, 'gateway-error')
  }
}

/** nginx's status for a client that left first. It is counted and never sent. */
export const CLIENT_GONE = 499

export const clientGone = () => new GatewayError(CLIENT_GONE, 'The client went away.')

const STATUS_BY_CODE = new Map([
  ['NO_INSTANCE', 503],
  ['DISCOVERY_FAILED', 503],
  ['REGISTRY_UNAUTHORIZED', 503],
  ['CIRCUIT_OPEN', 503],
  ['BULKHEAD_FULL', 503],
  ['TOO_MANY_SERVICES', 503],
  ['CLOSED', 503],
  ['TIMEOUT', 504],
])

export function statusOf(error: unknown, use404 = false): number {
  if (error instanceof GatewayError) return error.status
  if (!(error instanceof EvenkeelError)) return 500
  return use404 && error.code === 'NO_INSTANCE' ? 404 : (STATUS_BY_CODE.get(error.code) ?? 500)
}

/** Sockets and parsers fail in many ways, and each means a bad gateway. */
export function upstreamError(error: unknown): unknown {
  if (codeOf(error) === CALLER_LEFT) return clientGone()
  if (error instanceof GatewayError || error instanceof EvenkeelError || codeOf(error) === 'UND_ERR_INVALID_ARG')
    return error
  return new GatewayError(codeOf(error) === 'UND_ERR_BODY_TIMEOUT' ? 504 : 502, messageOf(error), { cause: error })
}

import { types } from 'node:util'
import { brand } from './brand.js'

/** Every code is explained in docs/errors.md. */
export type ErrorCode =
  | 'INVALID_CONFIG'
  | 'INVALID_INSTANCE'
  | 'INVALID_ARGUMENT'
  | 'MISSING_DEPENDENCY'
  | 'NO_INSTANCE'
  | 'DISCOVERY_FAILED'
  | 'REGISTRY_UNAUTHORIZED'
  | 'REGISTRATION_FAILED'
  | 'TIMEOUT'
  | 'CIRCUIT_OPEN'
  | 'BULKHEAD_FULL'
  | 'TOO_MANY_SERVICES'
  | 'HTTP_STATUS'
  | 'INVALID_RESPONSE'
  | 'CLOSED'
  | 'UNSUPPORTED_RUNTIME'

export class EvenkeelError extends Error {
  override name = 'EvenkeelError'
  readonly code: ErrorCode
  readonly serviceId: string | undefined

  constructor(code: ErrorCode, message: string, details: { serviceId?: string; cause?: unknown } = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause })
    this.code = code
    this.serviceId = details.serviceId
  }

  static {
    brand(EvenkeelError, 'error')
  }
}

/** `says` reads on from the service's name. */
export function serviceError(code: ErrorCode, serviceId: string, says: string, cause?: unknown): EvenkeelError {
  return new EvenkeelError(code, `Service ${quote(String(serviceId))} ${says}`, { serviceId, cause })
}

/** Under Jest, Node's own errors are not instances of the global `Error`. */
export const isError = (value: unknown): value is Error => value instanceof Error || types.isNativeError(value)

export function messageOf(error: unknown): string {
  // A connection tried on several addresses fails with an AggregateError that has no message of its own.
  if (isError(error)) return error.message || codeOf(error) || error.name
  return String(error)
}

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

const MAX_QUOTED_LENGTH = 120

/** Makes outside text safe to put in a message: quoted, on one line and short. */
export function quote(text: string): string {
  return JSON.stringify(text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}…` : text)
}

import { brand } from '../support/brand.js'
import { quote } from '../support/text/quote.js'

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

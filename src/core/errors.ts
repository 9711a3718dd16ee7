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

const BRAND = Symbol.for('evenkeel.error')

export class EvenkeelError extends Error {
  override name = 'EvenkeelError'
  readonly code: ErrorCode
  readonly serviceId: string | undefined

  constructor(code: ErrorCode, message: string, details: { serviceId?: string; cause?: unknown } = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause })
    this.code = code
    this.serviceId = details.serviceId
    Object.defineProperty(this, BRAND, { value: true })
  }

  /** Keeps `instanceof EvenkeelError` true when two copies of the package are installed. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: a subclass must keep the ordinary prototype test
    if (this !== EvenkeelError) return Function.prototype[Symbol.hasInstance].call(this, value)
    return typeof value === 'object' && value !== null && BRAND in value
  }
}

/** `says` reads on from the service's name. */
export function serviceError(code: ErrorCode, serviceId: string, says: string, cause?: unknown): EvenkeelError {
  return new EvenkeelError(code, `Service ${quote(String(serviceId))} ${says}`, { serviceId, cause })
}

export function messageOf(error: unknown): string {
  // A connection tried on several addresses fails with an AggregateError that has no message of its own.
  if (error instanceof Error) return error.message || codeOf(error) || error.name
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

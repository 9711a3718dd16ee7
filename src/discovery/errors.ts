import { EvenkeelError } from '../core/errors.js'
import { codeOf, messageOf } from '../support/thrown.js'

export function unauthorized(registry: string, refusal: string, advice: string): EvenkeelError {
  return new EvenkeelError('REGISTRY_UNAUTHORIZED', `${registry} refused access: ${refusal}. ${advice}`)
}

export function closedError(registry: string): EvenkeelError {
  return new EvenkeelError('CLOSED', `This ${registry} client has been closed`)
}

export function listingFailure(cause: unknown): never {
  if (cause instanceof EvenkeelError) throw cause
  throw new EvenkeelError('DISCOVERY_FAILED', `Could not list the services: ${messageOf(cause)}`, { cause })
}

/** Whether the failure lies in how this process is set up, so that waiting for the registry will not mend it. */
export function isSetupFault(error: unknown): boolean {
  const code = codeOf(error)
  return code === 'REGISTRY_UNAUTHORIZED' || code === 'MISSING_DEPENDENCY'
}

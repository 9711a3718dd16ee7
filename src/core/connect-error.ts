import { codeOf } from './errors.js'

const MAX_CAUSE_DEPTH = 5

/** Whether the error, or one that it wraps, proves that no connection was made. */
export function failedToConnect(error: unknown, depth = 0): boolean {
  if (typeof error !== 'object' || error === null || depth > MAX_CAUSE_DEPTH) return false
  const { syscall, cause } = error as { syscall?: unknown; cause?: unknown }
  if (syscall === 'connect' || syscall === 'getaddrinfo') return true
  return ['ECONNREFUSED', 'UND_ERR_CONNECT_TIMEOUT'].includes(codeOf(error) ?? '') || failedToConnect(cause, depth + 1)
}

import { codeOf } from '../thrown.js'

const MAX_CAUSE_DEPTH = 5
const NEVER_CONNECTED =
  /^(ECONNREFUSED|UND_ERR_CONNECT_TIMEOUT|ERR_TLS_CERT_ALTNAME_INVALID|ERR_SSL_WRONG_VERSION_NUMBER|CERT_\w+|\w*SELF_SIGNED_CERT\w*|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)\w+)$/
const CUT_HANDSHAKE = 'before secure TLS connection was established'
const CONNECTION_LOST = /^(ECONNRESET|EPIPE|UND_ERR_SOCKET)$/

interface NetworkError {
  readonly syscall?: unknown
  readonly message?: unknown
  readonly cause?: unknown
  readonly errors?: unknown
}

/** Whether the error, or one that it wraps, proves that no connection was made. */
export function failedToConnect(error: unknown): boolean {
  return causesOf(error).some(
    (each) =>
      each.syscall === 'connect' ||
      each.syscall === 'getaddrinfo' ||
      NEVER_CONNECTED.test(codeOf(each) ?? '') ||
      (codeOf(each) === 'ECONNRESET' && String(each.message).includes(CUT_HANDSHAKE)) ||
      (Array.isArray(each.errors) && each.errors.length > 0 && each.errors.every(isConnectCall)),
  )
}

/** Whether the other side hung up. */
export function lostConnection(error: unknown): boolean {
  return causesOf(error).some((each) => CONNECTION_LOST.test(codeOf(each) ?? ''))
}

const isConnectCall = (error: NetworkError | undefined) => error?.syscall === 'connect'

/** The error itself, and what it wraps. */
function causesOf(error: unknown, depth = 0): NetworkError[] {
  if (typeof error !== 'object' || error === null || depth > MAX_CAUSE_DEPTH) return []
  return [error, ...causesOf((error as NetworkError).cause, depth + 1)]
}

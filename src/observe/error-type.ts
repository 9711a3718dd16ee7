import { codeOf } from '../support/thrown.js'

/** The kind of an error in one word, such as `ECONNREFUSED` or `AbortError`. Never its message, which can be anything. */
export function errorType(error: unknown): string {
  const type = codeOf(error) ?? (error instanceof Error ? error.name : '')
  return /^[\w.-]{1,64}$/.test(type) ? type : 'Error'
}

// Reads a caught value, which may be anything.

import { types } from 'node:util'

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

import grpc, { type StatusObject } from '@grpc/grpc-js'
import { CALLER_LEFT } from '../call/refusals.js'
import { httpStatusOfGrpc } from '../support/net/grpc.js'
import { codeOf, messageOf } from '../support/thrown.js'

const { status: Code } = grpc

export const httpStatusOf = ({ code }: StatusObject) => httpStatusOfGrpc(code)

/** Carries a status through the attempt loop. */
export class StatusError extends Error {
  override name = 'StatusError'
  /** The name of the status, such as `UNAVAILABLE`. */
  readonly code: string
  readonly #status: StatusObject

  constructor(code: number, details: string, metadata = new grpc.Metadata()) {
    super(details)
    this.code = Code[code] ?? 'UNKNOWN'
    this.#status = { code, details, metadata }
  }

  static statusOf(error: unknown): StatusObject {
    if (error instanceof StatusError) return error.#status
    const code = CODES.get(codeOf(error) ?? '') ?? Code.UNAVAILABLE
    return { code, details: messageOf(error), metadata: new grpc.Metadata() }
  }
}

const CODES = new Map([
  ['TIMEOUT', Code.DEADLINE_EXCEEDED],
  [CALLER_LEFT, Code.CANCELLED],
  ['BULKHEAD_FULL', Code.RESOURCE_EXHAUSTED],
  ['TOO_MANY_SERVICES', Code.RESOURCE_EXHAUSTED],
  ['INVALID_CONFIG', Code.INTERNAL],
  ['INVALID_ARGUMENT', Code.INTERNAL],
])

/** How long the server asks a retry to wait. A value that is no number of milliseconds asks for none at all. */
export function pushbackOf({ metadata }: StatusObject): number | 'stop' | undefined {
  const [value] = metadata.get('grpc-retry-pushback-ms')
  if (value === undefined) return undefined
  return /^\d+$/.test(String(value)) ? Number(value) : 'stop'
}

import { STATUS_CODES } from 'node:http'
import { GrpcCode } from '../../../support/net/grpc.js'
import { codeOf } from '../../../support/thrown.js'

/** gRPC's own table, but with the statuses that say more exactly why a gateway refuses. */
const CODES = new Map<number, number>([
  [400, GrpcCode.INTERNAL],
  [401, GrpcCode.UNAUTHENTICATED],
  [403, GrpcCode.PERMISSION_DENIED],
  [404, GrpcCode.UNIMPLEMENTED],
  [408, GrpcCode.DEADLINE_EXCEEDED],
  [413, GrpcCode.RESOURCE_EXHAUSTED],
  [429, GrpcCode.RESOURCE_EXHAUSTED],
  [431, GrpcCode.RESOURCE_EXHAUSTED],
  [500, GrpcCode.INTERNAL],
  [502, GrpcCode.UNAVAILABLE],
  [503, GrpcCode.UNAVAILABLE],
  [504, GrpcCode.DEADLINE_EXCEEDED],
])
const EXHAUSTED = new Set(['BULKHEAD_FULL', 'TOO_MANY_SERVICES'])

/** The fields that tell a gRPC client of an HTTP `status`. The message of the `error` is for the log alone. */
export function grpcRefusal(status: number, error: unknown, requestId: string) {
  const code = EXHAUSTED.has(codeOf(error) ?? '') ? GrpcCode.RESOURCE_EXHAUSTED : CODES.get(status)
  return {
    'grpc-status': String(code ?? GrpcCode.UNKNOWN),
    'grpc-message': `HTTP ${status} ${STATUS_CODES[status] ?? ''} at the gateway, request ${requestId}`,
  }
}

// gRPC as it looks on the wire, for code that has no gRPC library.

export const GrpcCode = {
  CANCELLED: 1,
  UNKNOWN: 2,
  DEADLINE_EXCEEDED: 4,
  PERMISSION_DENIED: 7,
  RESOURCE_EXHAUSTED: 8,
  UNIMPLEMENTED: 12,
  INTERNAL: 13,
  UNAVAILABLE: 14,
  UNAUTHENTICATED: 16,
} as const

/** These are Google's, but for UNIMPLEMENTED: as a 501 it would be held against the instance. */
const HTTP_STATUSES = [200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 404, 500, 503, 500, 401]

/** The HTTP status that stands for one of gRPC's, in retries, breakers and metrics. */
export const httpStatusOfGrpc = (code: number) => HTTP_STATUSES[code] ?? 500

/** gRPC-Web is not one: it has its status in the body, and passes as plain HTTP. */
export const isGrpcType = (contentType: unknown) =>
  typeof contentType === 'string' && /^application\/grpc(?:$|[+;])/i.test(contentType)

const MILLISECONDS: Readonly<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 }
const MAX_TIMEOUT_VALUE = 99_999_999

/** In milliseconds; `undefined` if it is not a value of `grpc-timeout`. */
export function parseGrpcTimeout(text: unknown): number | undefined {
  const [, value, unit] = /^(\d{1,8})([HMSmun])$/.exec(String(text)) ?? []
  return unit === undefined ? undefined : Number(value) * (MILLISECONDS[unit] as number)
}

export function formatGrpcTimeout(milliseconds: number): string {
  const unit = ['m', 'S', 'M'].find((each) => milliseconds / (MILLISECONDS[each] as number) <= MAX_TIMEOUT_VALUE) ?? 'H'
  return `${Math.max(1, Math.ceil(milliseconds / (MILLISECONDS[unit] as number)))}${unit}`
}

// How a deadline travels from hop to hop.
import type { Call } from '../call/call.js'
import { type LifetimeParts, TimeLimit } from '../core/lifetime.js'
import { parseGrpcTimeout } from '../support/net/grpc.js'
import { findHeader, type HeaderRecord, type HeadersInput, joinValues } from '../support/net/headers.js'
import type { Clock } from '../support/time/clock.js'

export const TIMEOUT_HEADER = 'x-evenkeel-timeout-ms'
/** Says that the request repeats an earlier one, or is made for one that does. */
export const RETRY_HEADER = 'x-evenkeel-retry'
export const ENVOY_TIMEOUT_HEADER = 'x-envoy-expected-rq-timeout-ms'

/** The least, if the header is repeated. */
function millisecondsIn(value: string | undefined): number | undefined {
  const numbers = value?.split(',').flatMap((item) => (/^\s*\d{1,10}\s*$/.test(item) ? Number(item) : []))
  return numbers?.length ? Math.min(...numbers) : undefined
}

/** What the headers of a trusted request say. `isStreaming` is whether its response has begun and not yet ended. */
export function readDeadline(
  headers: HeadersInput | undefined,
  clock: Clock,
  isStreaming = () => false,
): LifetimeParts {
  const said = {
    [TIMEOUT_HEADER]: millisecondsIn(findHeader(headers, TIMEOUT_HEADER)),
    // To Envoy, 0 is no limit.
    [ENVOY_TIMEOUT_HEADER]: millisecondsIn(findHeader(headers, ENVOY_TIMEOUT_HEADER)) || undefined,
    'grpc-timeout': parseGrpcTimeout(findHeader(headers, 'grpc-timeout')),
  }
  const least = Math.min(...Object.values(said).filter((value) => value !== undefined))
  const [name] = Object.entries(said).find(([, value]) => value === least) ?? []
  // A caller of HTTP waits that long for the head, and then for as long as the body keeps coming.
  const holds = name === 'grpc-timeout' ? undefined : () => !isStreaming()
  return {
    limit: name === undefined ? undefined : new TimeLimit(clock, least, `the request's caller, in ${name},`, holds),
    isRetry: findHeader(headers, RETRY_HEADER) !== undefined,
  }
}

/**
 * Tells an attempt's service whether it is a retry, and for how many milliseconds it is waited for. A lower value that
 * the call has set itself stays.
 */
export function writeDeadline(headers: HeaderRecord, call: Call, patience: number): void {
  if (call.isRepeating) headers[RETRY_HEADER] = '1'
  const own = millisecondsIn(joinValues(TIMEOUT_HEADER, headers[TIMEOUT_HEADER]))
  // Rounded up, so that the service does not give up before its caller does.
  if (Number.isFinite(patience))
    headers[TIMEOUT_HEADER] = String(Math.min(Math.max(1, Math.ceil(patience)), own ?? Infinity))
}

import type { Attempt } from '../context/attempt.js'
import { parseCookies } from '../core/cookies.js'
import { messageOf } from '../core/errors.js'
import { type HeaderRecord, joinValues } from '../core/headers.js'
import type { OutgoingRequest, RequestTransformer } from '../core/hooks.js'
import { BUCKET_HEADER, type PickRequest } from '../core/request.js'

/** Adds the marks of the surrounding request, and the percentage stamp. What the call sets itself wins. */
export function addMarks(headers: HeaderRecord, request: PickRequest, stamp: boolean): void {
  for (const [name, value] of Object.entries(request.scope?.marks ?? {})) {
    if (name === 'cookie' && headers.cookie !== undefined)
      headers.cookie = withCookies(joinValues(name, headers.cookie) as string, value)
    else headers[name] ??= value
  }
  if (stamp) headers[BUCKET_HEADER] = String(request.bucket())
}

function withCookies(own: string, marks: string): string {
  const names = new Set(parseCookies(own).map(([name]) => name))
  const missing = parseCookies(marks).filter(([name]) => !names.has(name))
  return [own, ...missing.map((pair) => pair.join('='))].join('; ')
}

/** Runs the transformers in order, and stays synchronous unless one of them is not. One that fails is skipped. */
export function transform(
  outgoing: OutgoingRequest,
  transformers: readonly RequestTransformer[],
  attempt: Attempt,
): OutgoingRequest | Promise<OutgoingRequest> {
  const report = (error: unknown) =>
    attempt.call.service.environment.log.error(`a request transformer failed: ${messageOf(error)}`)
  for (const [index, transformer] of transformers.entries()) {
    try {
      const result = transformer(outgoing, attempt.member.instance, attempt.event)
      if (result instanceof Promise)
        return result.catch(report).then(() => transform(outgoing, transformers.slice(index + 1), attempt))
    } catch (error) {
      report(error)
    }
  }
  return outgoing
}

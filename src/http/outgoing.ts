import type { AttemptHandle } from '../call/transport.js'
import { mergeCookies } from '../core/cookies.js'
import { messageOf } from '../core/errors.js'
import { type HeaderRecord, joinValues } from '../core/headers.js'
import type { OutgoingRequest, RequestTransformer } from '../core/hooks.js'
import type { Log } from '../core/logger.js'
import { BUCKET_HEADER, isOwnHeader, type PickRequest } from '../core/request.js'

/** Adds the marks of the surrounding request, and the percentage stamp. What the call sets itself wins. */
export function addMarks(headers: HeaderRecord, request: PickRequest, stamp: boolean): void {
  for (const [name, value] of Object.entries(request.scope?.marks ?? {})) {
    const own = joinValues(name, headers[name])
    if (!isOwnHeader(name, own)) headers[name] = value
    else if (name === 'cookie') headers.cookie = mergeCookies(own as string, value)
  }
  if (stamp) headers[BUCKET_HEADER] = String(request.stamp)
}

/** Runs the transformers in order, and stays synchronous unless one of them is not. One that fails is skipped. */
export function transform(
  outgoing: OutgoingRequest,
  transformers: readonly RequestTransformer[],
  attempt: AttemptHandle,
  log: Log,
): OutgoingRequest | Promise<OutgoingRequest> {
  const report = (error: unknown) => log.error(`a request transformer failed: ${messageOf(error)}`)
  for (const [index, transformer] of transformers.entries()) {
    try {
      const result = transformer(outgoing, attempt.member.instance, attempt.event)
      if (result instanceof Promise)
        return result.catch(report).then(() => transform(outgoing, transformers.slice(index + 1), attempt, log))
    } catch (error) {
      report(error)
    }
  }
  return outgoing
}

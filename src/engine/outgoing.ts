// What one attempt sends, whatever its transport: the caller's request, the marks, and what transformers make of it.
import type { Call } from '../call/call.js'
import type { Observer } from '../call/reporter.js'
import type { AttemptHandle } from '../call/transport.js'
import type { OutgoingRequest, RequestTransformer } from '../core/hooks.js'
import type { Log } from '../core/logger.js'
import { BUCKET_HEADER, isOwnHeader } from '../core/request.js'
import { mergeCookies } from '../support/net/cookies.js'
import { type HeadersInput, joinValues, toHeaderRecord } from '../support/net/headers.js'
import { messageOf } from '../support/thrown.js'
import { writeDeadline } from './deadlines.js'
import type { Marks } from './marks.js'

interface GivenRequest {
  readonly method: string
  readonly path: string
  readonly headers?: unknown
}

interface Sender {
  /** For how many milliseconds an attempt that begins now is waited for, as far as a header is to tell that. */
  readonly patience: number
}

/** `undefined` if it is the caller's own request, which is then not copied. */
export function outgoingOf(
  call: Call,
  marks: Marks,
  given: GivenRequest,
  attempt: AttemptHandle,
  sender: Sender,
): OutgoingRequest | Promise<OutgoingRequest> | undefined {
  const { transformers } = call.plan.settings
  const isMarked = stamps(call, marks) || tellsDeadline(call, marks) || call.request.scope
  if (!isMarked && !transformers && !call.observers.some(isTracer)) return undefined
  return transform(
    marked(call, marks, given, attempt, sender),
    transformers ?? [],
    attempt,
    call.service.environment.log,
  )
}

/** A copy with the marks of the surrounding request, the stamp, the deadline and the trace. What the call sets wins. */
export function marked(
  call: Call,
  marks: Marks,
  given: GivenRequest,
  attempt: AttemptHandle,
  sender: Sender,
): OutgoingRequest {
  const { request, observers, service } = call
  const headers = toHeaderRecord(given.headers as HeadersInput)
  for (const [name, value] of Object.entries(request.scope?.marks ?? {})) {
    const own = joinValues(name, headers[name])
    if (!isOwnHeader(name, own)) headers[name] = value
    else if (name === 'cookie') headers.cookie = mergeCookies(own as string, value)
  }
  if (stamps(call, marks)) headers[BUCKET_HEADER] = String(request.stamp)
  if (tellsDeadline(call, marks)) writeDeadline(headers, call, sender.patience)
  const outgoing = { method: given.method, path: given.path, headers }
  const tracers = observers.flatMap((observer) => observer.transform ?? [])
  void transform(outgoing, tracers, attempt, service.environment.log)
  if (tracers.length > 0) call.traceparent = joinValues('traceparent', headers.traceparent)
  return outgoing
}

const isTracer = ({ transform }: Observer) => transform !== undefined
const stamps = ({ service }: Call, marks: Marks) => marks.stamps && service.url === undefined
export const tellsDeadline = ({ service }: Call, marks: Marks) => marks.deadlines && service.url === undefined

/** Runs the transformers in order, and stays synchronous unless one of them is not. One that fails is skipped. */
function transform(
  outgoing: OutgoingRequest,
  transformers: readonly RequestTransformer[],
  attempt: AttemptHandle,
  log: Log,
): OutgoingRequest | Promise<OutgoingRequest> {
  const { instance } = attempt.member
  const report = (err: unknown) =>
    log.error(`a request transformer failed: ${messageOf(err)}`, { err, serviceId: instance.serviceId })
  for (const [index, transformer] of transformers.entries()) {
    try {
      const result = transformer(outgoing, instance, attempt.event)
      if (result instanceof Promise)
        return result.catch(report).then(() => transform(outgoing, transformers.slice(index + 1), attempt, log))
    } catch (error) {
      report(error)
    }
  }
  return outgoing
}

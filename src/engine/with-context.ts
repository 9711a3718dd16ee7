import * as v from 'valibot'
import { Lifetime, TimeLimit } from '../core/lifetime.js'
import { parseOptions } from '../core/parse-options.js'
import type { HeadersInput } from '../support/net/headers.js'
import { duration, flag, implementing, section } from '../support/schema.js'
import type { Duration } from '../support/time/duration.js'
import { readDeadline } from './deadlines.js'
import type { Engine } from './engine.js'

/** What the calls of a piece of work are made for. */
export interface WorkContext {
  /** The lane marks among them follow every call, and with `deadlines` so does the time that they give. */
  readonly headers?: HeadersInput
  /** Once it aborts, repeatable calls are cancelled and no further attempt begins. */
  readonly signal?: AbortSignal | undefined
  /** For all of the calls together. */
  readonly timeout?: Duration
  /** Frees the work from the deadline and the signal of the surrounding request. Its marks still travel. */
  readonly detach?: boolean
}

const lifetimeSchema = section({
  signal: implementing<AbortSignal>('an AbortSignal', 'addEventListener', 'throwIfAborted'),
  // What is left of another deadline may be less than nothing, or endless.
  timeout: v.union([v.number(), duration], 'must be a duration such as 500 or "5s"'),
  detach: flag,
})

export function withContext<T>({ marks, environment }: Engine, context: WorkContext, callback: () => T): T {
  const { clock } = environment
  const outer = marks.scope
  const given = { signal: context.signal, timeout: context.timeout, detach: context.detach }
  const isPlain = Object.values(given).every((value) => value === undefined)
  const { signal, timeout, detach } = isPlain ? given : parseOptions(lifetimeSchema, given, 'context')
  let lifetime = detach ? undefined : outer?.lifetime
  if (marks.deadlines && context.headers && !detach)
    lifetime = new Lifetime(readDeadline(context.headers, clock), lifetime)
  const limit = Number.isFinite(timeout) ? new TimeLimit(clock, timeout as number, 'withContext()') : undefined
  if (signal || limit) lifetime = new Lifetime({ signal, limit }, lifetime)
  return marks.run({ ...marks.capture(context.headers, outer, true), lifetime }, callback)
}

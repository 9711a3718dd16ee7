import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import * as v from 'valibot'
import type { Environment } from '../core/environment.js'
import { Lifetime } from '../core/lifetime.js'
import { guarded } from '../core/logger.js'
import { parseOptions } from '../core/parse-options.js'
import { readDeadline } from '../engine/deadlines.js'
import type { Marks } from '../engine/marks.js'
import { parseCookies } from '../support/net/cookies.js'
import { callback, flag, section } from '../support/schema.js'
import type { Clock } from '../support/time/clock.js'

export interface MiddlewareOptions {
  /** Whether to believe the lane marks and the deadline of an incoming request. At an edge, say `false`. Default true. */
  readonly trust?: boolean | ((request: IncomingMessage) => boolean)
}

/** Fits Express and Connect. It returns what `next` returns. */
export type Middleware = <T>(request: IncomingMessage, response: EventEmitter, next: () => T) => T

const optionsSchema = section({
  trust: v.union([flag, callback<(request: IncomingMessage) => boolean>()], 'must be true, false or a function'),
})

export function createMiddleware(marks: Marks, { log, clock }: Environment, options: MiddlewareOptions): Middleware {
  const { trust = true } = parseOptions(optionsSchema, options, 'middleware options')
  return (request, response, next) => {
    const trusted =
      typeof trust === 'function' ? guarded(log, 'the trust function', () => trust(request)) === true : trust
    if (!trusted) {
      dropMarks(request, marks)
      alignRawHeaders(request, marks)
    }
    // Never built on the surrounding scope: on a reused connection, that may be an earlier request's.
    const captured = marks.capture(request.headers, undefined, trusted)
    const scope = marks.deadlines
      ? { ...captured, lifetime: lifetimeOf(request, response as ServerResponse, trusted, clock) }
      : captured
    // Stream events come from the socket's context, so a body parser's callback would lose the marks.
    marks.bind(request, scope)
    marks.bind(response, scope)
    return marks.run(scope, next)
  }
}

function lifetimeOf(request: IncomingMessage, response: ServerResponse, trusted: boolean, clock: Clock): Lifetime {
  const isStreaming = () => response.headersSent && !response.writableEnded
  const said = readDeadline(trusted ? request.headers : undefined, clock, isStreaming)
  const client = new AbortController()
  const leave = () =>
    client.abort(new DOMException('The client of the request that is being served has left.', 'AbortError'))
  if (request.socket?.destroyed) leave()
  response.once('close', () => {
    said.limit?.release()
    // node:http2 ends the response of a stream that was reset.
    if (!response.writableEnded || (request.httpVersionMajor === 2 && request.aborted)) leave()
  })
  return new Lifetime({ ...said, signal: client.signal })
}

/** They are taken off the request itself, so that code which forwards its headers cannot pass them on either. */
export function dropMarks({ headers }: Pick<IncomingMessage, 'headers'>, { insiderHeaders, laneCookies }: Marks): void {
  for (const name of insiderHeaders) delete headers[name]
  if (headers.cookie === undefined || laneCookies.length === 0) return
  const others = headers.cookie.split(';').filter((pair) => !laneCookies.includes(parseCookies(pair)[0]?.[0] ?? ''))
  if (others.length > 0) headers.cookie = others.join(';').trim()
  else delete headers.cookie
}

/** Some frameworks build their own headers from the raw ones. */
function alignRawHeaders(request: IncomingMessage, { insiderHeaders }: Marks): void {
  const { rawHeaders, headers, headersDistinct = {} } = request
  const changed = [...insiderHeaders, 'cookie']
  const kept = rawHeaders.filter((_, index) => !changed.includes(rawHeaders[index - (index % 2)]?.toLowerCase() ?? ''))
  rawHeaders.splice(0, rawHeaders.length, ...kept)
  for (const name of changed) delete headersDistinct[name]
  if (headers.cookie === undefined) return
  rawHeaders.push('cookie', headers.cookie)
  headersDistinct.cookie = [headers.cookie]
}

// From an exchange to its outcome: the route, CORS, the filters and the destination.

import { Lifetime } from '../../core/lifetime.js'
import { ENVOY_TIMEOUT_HEADER, RETRY_HEADER, readDeadline, TIMEOUT_HEADER } from '../../engine/deadlines.js'
import type { Engine } from '../../engine/engine.js'
import { dropMarks } from '../../http/middleware.js'
import { quote } from '../../support/text/quote.js'
import { messageOf } from '../../support/thrown.js'
import { GatewayError, statusOf } from '../errors.js'
import type { Exchange } from '../exchange/exchange.js'
import { dropForwarding } from '../exchange/forwarded.js'
import { type Completion, type Destination, Pipeline } from '../exchange/pipeline.js'
import { Reply } from '../exchange/reply.js'
import { checkH2Request, checkPath, checkRequest } from '../exchange/request-line.js'
import type { Runtime } from '../factories/factory.js'
import { findRoute } from '../routes/find-route.js'
import type { GatewayPlan } from '../routes/loader.js'
import type { Route } from '../routes/route.js'
import type { AccessControl } from '../security/access-control.js'
import type { Security } from '../security/security.js'
import { preflightMethod } from '../settings/cors.js'
import type { Extensions } from '../settings/extensions.js'
import { maxHeaderSizeOf } from '../settings/listener.js'
import type { Awaitable, GatewayAnswer } from '../types.js'
import { applyCors } from './cross-origin.js'
import { hideInstanceAddress } from './location.js'
import { proxy } from './upstream.js'

const MAX_FORWARDS = 5

export interface DispatchCompletion extends Completion {
  /** Whether a request that matches no route goes on to the application, whose business it then is. */
  readonly canPass: boolean
  /** No route matches. */
  pass(): void
}

/** A Spring file's fallbacks are controllers that did not come along. A 404 in their place would hide the outage. */
function unserved(path: string, { failure, settings }: Exchange): GatewayError {
  const message = `No handler or route serves the forward to ${quote(path)}.`
  if (failure === undefined) return new GatewayError(404, message)
  const status = statusOf(failure, settings.loadbalancer.use404)
  return new GatewayError(status, `${message} It is the fallback for: ${messageOf(failure)}`, { cause: failure })
}

const isBelow = (path: string, base: string) => base === '' || path === base || path.startsWith(`${base}/`)

export class RouteDispatcher {
  readonly #engine: Engine
  readonly #handlers: NonNullable<Extensions['handlers']>
  readonly #security: Security
  readonly #plan: () => GatewayPlan

  constructor({ engine, extensions }: Runtime, security: Security, plan: () => GatewayPlan) {
    this.#engine = engine
    this.#handlers = extensions.handlers ?? []
    this.#security = security
    this.#plan = plan
  }

  dispatch(exchange: Exchange, plan: GatewayPlan, completion: DispatchCompletion): void {
    const { headers, settings } = exchange
    const asked = preflightMethod(exchange.method, headers)
    let found: Awaitable<Route | undefined>
    try {
      if (exchange.incoming.httpVersionMajor === 2) checkH2Request(exchange.incoming, maxHeaderSizeOf(settings.server))
      checkRequest(exchange, exchange.incoming)
      const trusted = exchange.fromTrustedProxy
      dropForwarding(headers, trusted, settings)
      if (!settings.trustMarks && !trusted) dropMarks(exchange, this.#engine.marks)
      if (this.#engine.marks.deadlines) this.#takeDeadline(exchange, settings.trustMarks || trusted)
      this.#security.accessControlFor(settings)?.dropClaims(exchange)
      // A preflight belongs to the route of the request that it asks about.
      exchange.method = asked ?? exchange.method
      found = isBelow(exchange.path, settings.basePath) ? findRoute(plan.table, exchange) : undefined
    } catch (error) {
      return completion.fail(error)
    }
    if (found instanceof Promise)
      found.then(
        (route) => this.#enter(exchange, route, asked !== undefined, plan, completion),
        (error) => completion.fail(error),
      )
    else this.#enter(exchange, found, asked !== undefined, plan, completion)
  }

  async forward(from: Exchange, path: string): Promise<Reply> {
    if (from.forwards >= MAX_FORWARDS) throw new Error(`The forward to ${quote(path)} goes round in a circle.`)
    checkPath(path)
    const exchange = from.forwardedTo(path)
    const authorize = () => this.#security.accessControlFor(exchange.settings)?.authorize(exchange)
    for (const { pattern, handle } of this.#handlers) {
      const captures = pattern.match(exchange.segments)
      if (!captures) continue
      // A fallback stands in for what the caller was already allowed.
      const refusal = from.failure === undefined && authorize()
      if (refusal) return Reply.from(refusal, exchange)
      Object.assign(exchange.variables, captures)
      return Reply.from(await handle(exchange), exchange)
    }
    const plan = this.#plan()
    const route = await findRoute(plan.table, exchange)
    if (!route) throw unserved(path, from)
    const refusal = authorize()
    if (refusal) return Reply.from(refusal, exchange)
    return new Promise((succeed, fail) => this.#run(exchange, route, plan, { succeed, fail }))
  }

  /** Each attempt says anew what is left, and only to a service, so the client's own words go no further. */
  #takeDeadline({ downstream, headers }: Exchange, trusted: boolean): void {
    const { marks, environment } = this.#engine
    const said = readDeadline(trusted ? headers : undefined, environment.clock)
    downstream.lifetime = new Lifetime({ ...said, signal: downstream.signal }, marks.scope?.lifetime)
    for (const name of [TIMEOUT_HEADER, RETRY_HEADER, ENVOY_TIMEOUT_HEADER]) delete headers[name]
  }

  #enter(
    exchange: Exchange,
    route: Route | undefined,
    preflight: boolean,
    plan: GatewayPlan,
    completion: DispatchCompletion,
  ): void {
    const access = preflight ? undefined : this.#security.accessControlFor(exchange.settings)
    const isOurs = preflight
      ? exchange.settings.globalcors.addToSimpleUrlHandlerMapping
      : access && (!completion.canPass || access.serves(exchange))
    if (!route && !isOurs) return completion.pass()
    exchange.route = route
    const status = applyCors(exchange, route, plan, preflight)
    if (status) completion.succeed(Reply.from({ status }, exchange))
    else if (access) this.#admit(access, exchange, route, plan, completion)
    else this.#run(exchange, route as Route, plan, completion)
  }

  #admit(
    access: AccessControl,
    exchange: Exchange,
    route: Route | undefined,
    plan: GatewayPlan,
    completion: DispatchCompletion,
  ): void {
    const proceed = (answer: GatewayAnswer | undefined) => {
      if (answer) completion.succeed(Reply.from(answer, exchange))
      else if (!route) completion.pass()
      else if (!exchange.downstream.gone) this.#run(exchange, route, plan, completion)
    }
    let outcome: ReturnType<AccessControl['admit']>
    try {
      outcome = access.admit(exchange)
    } catch (error) {
      return completion.fail(error)
    }
    if (outcome instanceof Promise) outcome.then(proceed, (error) => completion.fail(error))
    else proceed(outcome)
  }

  #run(exchange: Exchange, route: Route, plan: GatewayPlan, completion: Completion): void {
    const { uri } = route
    exchange.route = route
    exchange.call = route.call
    if (uri.kind === 'service') exchange.target = uri.target
    if (uri.kind === 'forward') exchange.path = uri.path
    const destination: Destination = (_, back) => {
      if (exchange.target) return proxy(this.#engine, plan, exchange, back)
      if (uri.kind === 'none') return back.succeed(Reply.from({ status: 200 }, exchange))
      this.forward(exchange, exchange.path).then(
        (reply) => back.succeed(reply),
        (error) => back.fail(error),
      )
    }
    const succeed = (reply: Reply) => {
      hideInstanceAddress(this.#engine, exchange, reply)
      completion.succeed(reply)
    }
    new Pipeline(exchange, route.filters, destination, { succeed, fail: (error) => completion.fail(error) }).advance()
  }
}

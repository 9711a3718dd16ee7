import * as v from 'valibot'
import {
  BREAKER_DEFAULTS,
  CircuitBreaker as Breaker,
  type BreakerSettings,
  type Ticket,
  TRIAL_STREAM_TIME,
} from '../../resilience/breaker/circuit-breaker.js'
import { httpStatusOfGrpc } from '../../support/net/grpc.js'
import { parsed, scalarText, text } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { GatewayError, statusOf } from '../errors.js'
import type { Exchange } from '../exchange/exchange.js'
import { filter, type Runtime } from '../factories/factory.js'
import { forwardPath } from '../factories/route-uri.js'
import { compilePathTemplate } from '../factories/template.js'
import { commaList, flagOr, looseStatus } from '../settings/relaxed.js'
import { breakerEntries } from '../settings/settings.js'

/** Routes that give one name share one breaker, and it keeps its state when the routes change. */
function breakerNamed(name: string, tuning: Partial<BreakerSettings>, { breakers, environment }: Runtime): Breaker {
  let known = breakers.get(name)
  if (!known) {
    const settings = { ...BREAKER_DEFAULTS }
    const report = (state?: string) => state && environment.log.warn(`the circuit breaker ${quote(name)} is ${state}`)
    known = { settings, breaker: new Breaker(settings, environment, report) }
    breakers.set(name, known)
  }
  // A route that only names the breaker leaves it as another has tuned it.
  if (Object.keys(tuning).length > 0) Object.assign(known.settings, BREAKER_DEFAULTS, tuning)
  return known.breaker
}

export const CircuitBreaker = filter(
  'name',
  {
    name: v.optional(scalarText),
    fallbackUri: v.optional(parsed(text, forwardPath, 'is not usable')),
    statusCodes: v.optional(commaList(looseStatus), []),
    resumeWithoutError: flagOr(false),
    ...breakerEntries,
  },
  ({ name, fallbackUri, statusCodes, resumeWithoutError, ...own }, { routeId, runtime, settings }) => {
    const { circuitBreakers } = settings
    const listed = Object.hasOwn(circuitBreakers, name ?? routeId) ? (name ?? routeId) : 'default'
    const { timeout, ...tuning } = { ...circuitBreakers[listed], ...own }
    const fallbackPath = fallbackUri && compilePathTemplate(fallbackUri)
    const tickets = new WeakMap<Exchange, Ticket>()
    // Found on first use, so that a set of routes which is refused changes no breaker.
    let breaker: Breaker
    const end = (exchange: Exchange, failed: boolean | undefined) => {
      const ticket = tickets.get(exchange)
      tickets.delete(exchange)
      if (ticket !== undefined) breaker.end(ticket, failed === undefined ? 'neutral' : failed ? 'failure' : 'success')
    }
    /** A body that breaks is a failure too, so a good head settles nothing yet. */
    const endWithBody = (exchange: Exchange) => {
      const { downstream } = exchange
      const passTrial = () => end(exchange, false)
      const timer =
        breaker.state === 'closed' ? undefined : runtime.environment.clock.background(TRIAL_STREAM_TIME, passTrial)
      downstream.outgoing.once('close', () => {
        const error = downstream.cutOffBy ?? downstream.failure
        timer?.cancel()
        const grpcStatus = downstream.grpc?.status
        const isListed = grpcStatus !== undefined && statusCodes.includes(httpStatusOfGrpc(grpcStatus))
        end(exchange, isListed || (error !== undefined && [502, 504].includes(statusOf(error))))
      })
    }
    const fallBack = (exchange: Exchange, error: unknown) => {
      exchange.failure = error
      if (fallbackPath) return runtime.forward(exchange, fallbackPath(exchange))
      if (resumeWithoutError && statusOf(error) < 503) return { status: 200 }
      throw error
    }
    return {
      forwardsTo: fallbackUri,
      call: timeout ? { timeout: { total: timeout } } : undefined,
      pre(exchange) {
        breaker ??= breakerNamed(name ?? routeId, tuning, runtime)
        if (!breaker.admits)
          return fallBack(exchange, new GatewayError(503, `The circuit breaker ${quote(name ?? routeId)} is open.`))
        tickets.set(exchange, breaker.begin())
        return undefined
      },
      post(exchange, reply) {
        const failed = statusCodes.includes(reply.status)
        if (failed || Buffer.isBuffer(reply.body) || exchange.downstream.gone) end(exchange, failed)
        else endWithBody(exchange)
        if (!failed || !fallbackUri) return undefined
        reply.discard()
        return fallBack(exchange, new GatewayError(reply.status, `The service answered ${reply.status}.`))
      },
      onError(exchange, error) {
        // What the client did wrong says nothing about the service, and nor does its short deadline.
        const failed = statusOf(error) >= 500
        end(
          exchange,
          (failed && !exchange.downstream.lifetime?.isOutOfTime(runtime.environment.clock.now())) || undefined,
        )
        return failed ? fallBack(exchange, error) : undefined
      },
    }
  },
)

import type { IncomingHttpHeaders } from 'node:http'
import type { Attempt } from '../../call/attempt.js'
import type { Environment } from '../../core/environment.js'
import { authorityOf } from '../../core/instance.js'
import { throttledWarning } from '../../core/logger.js'
import { ConfigError } from '../../core/parse-options.js'
import { errorType } from '../../observe/error-type.js'
import { LineWriter } from '../../observe/line-writer.js'
import { routeNamer } from '../../resilience/routes.js'
import { codeOf, messageOf } from '../../support/thrown.js'
import type { Exchange } from '../exchange/exchange.js'
import { accessLogOf, type GatewaySettings } from '../settings/settings.js'
import type { ServedListener } from './acceptor.js'

const MAX_ADDRESS_LENGTH = 64
const maskIds = routeNamer([])

/** One line of JSON for each request; `undefined` if it is off. Throws `INVALID_CONFIG` if its file cannot be opened. */
export function openAccessLog(settings: GatewaySettings, environment: Environment) {
  const { enabled, file } = accessLogOf(settings)
  if (!enabled) return undefined
  try {
    const warn = throttledWarning(environment.log, environment.clock)
    const writer = new LineWriter(file ?? process.stdout, (why) => warn(`dropped lines of the access log: ${why}`))
    const record: ServedListener = (...served) =>
      writer.write(JSON.stringify(entryOf(environment.clock.now(), ...served)))
    return { record, close: () => writer.close() }
  } catch (error) {
    const issue = { path: ['gateway', 'access-log', 'file'], message: `cannot be opened: ${messageOf(error)}` }
    throw new ConfigError('gateway options', [issue])
  }
}

/** It has no header, no query and no id from the path, since any of them may be a secret. */
function entryOf(now: number, exchange: Exchange, status: number, elapsed: number): object {
  const { downstream, route, incoming } = exchange
  const { call, requestId, bytesSent, cutOffBy, outgoing } = downstream
  const { attempts = [], instance } = call?.whereabouts ?? {}
  const error = cutOffBy ?? downstream.failure
  return {
    time: new Date().toISOString(),
    requestId,
    traceId: traceIdOf(call?.traceparent, incoming.headers),
    client: exchange.clientAddress.slice(0, MAX_ADDRESS_LENGTH),
    method: incoming.method,
    path: maskIds(exchange.routedPath),
    route: route?.id,
    service: call?.service.serviceId,
    instance: instance && authorityOf(instance),
    lane: instance && call?.plan.laneNameOf(instance),
    attempts: attempts.length,
    attemptLog: attempts.length > 0 ? attempts.map((attempt) => attemptEntry(attempt, now - elapsed, now)) : undefined,
    status,
    grpcStatus: downstream.grpc?.status,
    bytes: bytesSent,
    duration: rounded(elapsed),
    incomplete: outgoing.writableFinished || status === 101 ? undefined : true,
    error: codeOf(error) ?? codeOf(Object(error).cause),
  }
}

const rounded = (milliseconds: number) => Math.round(milliseconds * 10) / 10

/** Of W3C's header, or of B3's, which Spring's Brave may send. */
function traceIdOf(sent: string | undefined, { traceparent, b3, 'x-b3-traceid': b3TraceId }: IncomingHttpHeaders) {
  return /^(?:[\da-f]{2}-)?([\da-f]{32}|[\da-f]{16})(?:-|$)/.exec(String(sent ?? traceparent ?? b3TraceId ?? b3))?.[1]
}

function attemptEntry(attempt: Attempt, requestStart: number, now: number): object {
  const { member, status, statusCode, error, launchedAt, latency, isHedge, waiting } = attempt
  return {
    instance: authorityOf(member.instance),
    outcome: waiting ? 'waiting' : status === 'failed' ? errorType(error) : (statusCode ?? 'discarded'),
    start: rounded(launchedAt - requestStart),
    wait: rounded(waiting ? now - launchedAt : latency),
    hedge: isHedge || undefined,
  }
}

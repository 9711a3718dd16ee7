import type { Environment } from '../../core/environment.js'
import { authorityOf } from '../../core/instance.js'
import { throttledWarning } from '../../core/logger.js'
import { ConfigError } from '../../core/parse-options.js'
import { LineWriter } from '../../observe/line-writer.js'
import { routeNamer } from '../../resilience/routes.js'
import { laneNamer } from '../../suppliers/canary.js'
import { codeOf, messageOf } from '../../support/thrown.js'
import type { Exchange } from '../exchange/exchange.js'
import type { GatewaySettings } from '../settings/settings.js'
import type { ServedListener } from './acceptor.js'

const MAX_ADDRESS_LENGTH = 64
const maskIds = routeNamer([])

/** One line of JSON for each request; `undefined` if it is off. Throws `INVALID_CONFIG` if its file cannot be opened. */
export function openAccessLog({ accessLog }: GatewaySettings, environment: Environment) {
  const { enabled, file } = typeof accessLog === 'boolean' ? { enabled: accessLog, file: undefined } : accessLog
  if (!enabled) return undefined
  try {
    const warn = throttledWarning(environment.log, environment.clock)
    const writer = new LineWriter(file ?? process.stdout, (why) => warn(`dropped lines of the access log: ${why}`))
    const record: ServedListener = (...served) => writer.write(JSON.stringify(entryOf(...served)))
    return { record, close: () => writer.close() }
  } catch (error) {
    const issue = { path: ['gateway', 'access-log', 'file'], message: `cannot be opened: ${messageOf(error)}` }
    throw new ConfigError('gateway options', [issue])
  }
}

/** It has no header, no query and no id from the path, since any of them may be a secret. */
function entryOf(exchange: Exchange, status: number, elapsed: number): object {
  const { downstream, route, incoming } = exchange
  const { call, requestId, bytesSent, cutOffBy, outgoing } = downstream
  const { attempts = 0, instance } = call?.whereabouts ?? {}
  const error = cutOffBy ?? downstream.failure
  return {
    time: new Date().toISOString(),
    requestId,
    client: exchange.clientAddress.slice(0, MAX_ADDRESS_LENGTH),
    method: incoming.method,
    path: maskIds(exchange.routedPath),
    route: route?.id,
    service: call?.service.serviceId,
    instance: instance && authorityOf(instance),
    lane: instance && laneNamer(call?.plan.settings.canary || {})(instance),
    attempts,
    status,
    grpcStatus: downstream.grpc?.status,
    bytes: bytesSent,
    duration: Math.round(elapsed * 10) / 10,
    incomplete: outgoing.writableFinished || status === 101 ? undefined : true,
    error: codeOf(error) ?? codeOf(Object(error).cause),
  }
}

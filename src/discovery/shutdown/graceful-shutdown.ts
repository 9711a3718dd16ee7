import * as v from 'valibot'
import { createEnvironment } from '../../core/environment.js'
import type { Logger } from '../../core/logger.js'
import { loggerSchema } from '../../core/logger.js'
import { parseOptions } from '../../core/parse-options.js'
import type { RegistrationHandle } from '../../core/registry.js'
import { duration, implementing, list, strict } from '../../support/schema.js'
import { messageOf } from '../../support/thrown.js'
import type { Clock } from '../../support/time/clock.js'
import { type Duration, formatDuration } from '../../support/time/duration.js'
import { pause } from '../with-deadline.js'
import { type HttpServer, isStoppable, prepareToStop, type StoppableServer, stop } from './servers.js'

type Registered = Pick<RegistrationHandle, 'deregister'>

export interface GracefulShutdownOptions {
  /** A server of node:http or node:https. Express's `listen` returns one, and Fastify has it as `app.server`. */
  readonly server: HttpServer
  readonly registrations: readonly Registered[]
  /** How long to go on serving after deregistering, while callers still have the old list. Default 5s. */
  readonly wait?: Duration
  /** How long the requests in flight then get, before their connections are cut. Default 20s. */
  readonly timeout?: Duration
  readonly logger?: Logger
  readonly clock?: Clock
}

interface ShutdownOfAnyServers extends Omit<GracefulShutdownOptions, 'server'> {
  /** A server of node:http, node:https, node:http2 or @grpc/grpc-js, or a list of them. */
  readonly server: StoppableServer | readonly StoppableServer[]
}

export interface ShutdownResult {
  /** False if a registry could not be told. */
  readonly deregistered: boolean
  /** False if a connection was still in use at the timeout. */
  readonly drained: boolean
}

const optionsSchema = strict({
  server: v.custom<ShutdownOfAnyServers['server']>(
    (given) => [given].flat().every(isStoppable),
    'must be a server of node:http, node:https, node:http2 or @grpc/grpc-js, or a list of them',
  ),
  registrations: list(implementing<Registered>('the handle that register() resolves to', 'deregister')),
  wait: v.optional(duration, '5s'),
  timeout: v.optional(duration, '20s'),
  logger: v.optional(loggerSchema),
  clock: v.optional(implementing<Clock>('a Clock', 'now', 'after')),
})

/** Deregisters, keeps serving until callers have noticed, and then closes each server once its requests have finished. */
export function gracefulShutdown(options: GracefulShutdownOptions): Promise<ShutdownResult>
export function gracefulShutdown(options: ShutdownOfAnyServers): Promise<ShutdownResult>
export async function gracefulShutdown(options: ShutdownOfAnyServers): Promise<ShutdownResult> {
  const { server, registrations, wait, timeout, ...given } = parseOptions(optionsSchema, options, 'shutdown options')
  const { clock, log } = createEnvironment(given)
  const servers = new Set([server].flat())
  for (const each of servers) prepareToStop(each)

  const outcomes = await Promise.allSettled(registrations.map(async (registration) => registration.deregister()))
  const failures = outcomes.filter((outcome) => outcome.status === 'rejected')
  for (const { reason } of failures) log.warn(`shutting down all the same. ${messageOf(reason)}`, { err: reason })

  await pause(clock, wait)
  const drained = (await Promise.all([...servers].map((each) => stop(each, timeout, clock)))).every(Boolean)
  if (!drained) log.warn(`cut the connections that were still in use after ${formatDuration(timeout)}`)
  return { deregistered: failures.length === 0, drained }
}

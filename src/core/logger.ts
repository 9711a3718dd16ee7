import * as v from 'valibot'
import { isRecord } from '../support/schema.js'
import { codeOf, isError, messageOf } from '../support/thrown.js'
import type { Clock } from '../support/time/clock.js'

/** `console`, pino and winston all fit. Every message is one line. One that has a `child()` also gets fields. */
export interface Logger {
  debug?(message: string): void
  info?(message: string): void
  warn?(message: string): void
  error?(message: string): void
}

export const loggerSchema = v.custom<Logger>(
  (value) => isRecord(value) && ['debug', 'info', 'warn', 'error'].some((level) => typeof value[level] === 'function'),
  'must be a logger, such as console',
)

export interface LogFields {
  readonly err?: unknown
  readonly serviceId?: string | undefined
  /** As `host:port`. */
  readonly instance?: string
  /** The `type` of the event that the line tells of. */
  readonly event?: string
}

export interface Log {
  debug(message: string, fields?: LogFields): void
  info(message: string, fields?: LogFields): void
  warn(message: string, fields?: LogFields): void
  error(message: string, fields?: LogFields): void
}

/** Silent without a logger. Outside text cannot forge a line, and a logger that throws is ignored. */
export function createLog(logger: Logger | undefined): Log {
  const writer = (level: keyof Logger) => (message: string, fields?: LogFields) => {
    try {
      if (!logger?.[level]) return
      const target = (fields && withFields(logger, fields)) ?? logger
      target[level]?.(`evenkeel: ${message.replace(/[\p{Cc}\u2028\u2029]+/gu, ' ')}`)
    } catch {
      // There is nowhere left to report it.
    }
  }
  return { debug: writer('debug'), info: writer('info'), warn: writer('warn'), error: writer('error') }
}

/** pino, bunyan and winston disagree on where a line's fields go, but they agree on `child`. */
function withFields(logger: Logger & { child?(fields: object): Logger }, fields: LogFields): Logger | undefined {
  const given = Object.entries({ ...fields, err: fields.err === undefined ? undefined : loggable(fields.err) })
  return logger.child?.(Object.fromEntries(given.filter(([, value]) => value !== undefined)))
}

/** A logger prints an error's every field and cause, and those of a client library may hold a request's secrets. */
function loggable(error: unknown): Error {
  const { name, stack } = isError(error) ? error : { name: 'Error', stack: undefined }
  const copy = Object.create(Error.prototype)
  return Object.assign(copy, { name, message: messageOf(error), code: codeOf(error), stack })
}

/** Runs a user's function. If it throws or rejects, that is logged; a throw gives `undefined`. */
export function guarded<T>(log: Log, what: string, run: () => T): T | undefined {
  const report = (err: unknown) => log.error(`${what} failed: ${messageOf(err)}`, { err })
  try {
    const result = run()
    if (result instanceof Promise) result.catch(report)
    return result
  } catch (error) {
    report(error)
    return undefined
  }
}

const QUIET_TIME = 10_000

/** For what clients can cause at will. It logs at most once in 10 s, and then says how much it has left out. */
export function throttledWarning(log: Log, clock: Clock): (message: string) => void {
  let quietUntil = Number.NEGATIVE_INFINITY
  let skipped = 0
  return (message) => {
    if (clock.now() < quietUntil) return void skipped++
    log.warn(skipped === 0 ? message : `${message} (and ${skipped} more like it)`)
    quietUntil = clock.now() + QUIET_TIME
    skipped = 0
  }
}

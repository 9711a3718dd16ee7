import type { Clock } from './clock.js'
import { messageOf } from './errors.js'

/** `console`, pino and winston all fit. Every message is one line. */
export interface Logger {
  debug?(message: string): void
  info?(message: string): void
  warn?(message: string): void
  error?(message: string): void
}

export type Log = Required<Logger>

/** Silent without a logger. Outside text cannot forge a line, and a logger that throws is ignored. */
export function createLog(logger: Logger | undefined): Log {
  const writer = (level: keyof Logger) => (message: string) => {
    try {
      logger?.[level]?.(`evenkeel: ${message.replace(/[\p{Cc}\u2028\u2029]+/gu, ' ')}`)
    } catch {
      // There is nowhere left to report it.
    }
  }
  return { debug: writer('debug'), info: writer('info'), warn: writer('warn'), error: writer('error') }
}

/** Runs a user's function. If it throws or rejects, that is logged; a throw gives `undefined`. */
export function guarded<T>(log: Log, what: string, run: () => T): T | undefined {
  try {
    const result = run()
    if (result instanceof Promise) result.catch((error) => log.error(`${what} failed: ${messageOf(error)}`))
    return result
  } catch (error) {
    log.error(`${what} failed: ${messageOf(error)}`)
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

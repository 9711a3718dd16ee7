import type { Logger } from '../core/logger.js'
import { LineWriter } from '../observe/line-writer.js'
import { UsageError } from './command.js'

type Level = 'info' | 'warn' | 'error'
type CommandLogger = Required<Pick<Logger, Level>> & { child?(fields: object): CommandLogger }

/** Any client can cause a line, so a reader that falls behind must cost neither memory nor time. */
export function standardErrorLogger(format = 'text'): CommandLogger {
  if (format !== 'text' && format !== 'json') throw new UsageError('--log-format takes text or json.')
  let losses = 0
  const writer = new LineWriter(process.stderr, () => losses++)
  const write = (level: Level, message: string, fields: object) => {
    const lost = losses
    const time = new Date().toISOString()
    writer.write(
      format === 'json'
        ? JSON.stringify({ time, level, message, ...fields, lostLines: lost || undefined })
        : `${time} ${level.toUpperCase()} ${message}${lost > 0 ? ` (after ${lost} lost lines)` : ''}`,
    )
    if (losses === lost) losses = 0
  }
  const loggerWith = (fields: object): CommandLogger => ({
    info: (message) => write('info', message, fields),
    warn: (message) => write('warn', message, fields),
    error: (message) => write('error', message, fields),
    ...(format === 'json' && { child: loggerWith }),
  })
  return loggerWith({})
}

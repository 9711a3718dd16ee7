/** Milliseconds, or text such as `500ms`, `5s`, `2m` or `PT5S`. */
export type Duration = number | string

const SECOND = 1000
const MINUTE = 60 * SECOND
const HOUR = 60 * MINUTE
const DAY = 24 * HOUR
const UNITS: Record<string, number> = { ns: 1e-6, us: 1e-3, ms: 1, s: SECOND, m: MINUTE, h: HOUR, d: DAY }

const SIMPLE = /^(\d+(?:\.\d+)?) ?(ns|us|ms|s|m|h|d)?$/
const ISO = /^p(?=.)(?:(\d+)d)?(?:t(?=.)(?:(\d+)h)?(?:(\d+)m)?(?:(\d+(?:\.\d+)?)s)?)?$/

/** Milliseconds, or `undefined` for anything that is not a duration. */
export function parseDuration(value: Duration): number | undefined {
  const milliseconds = typeof value === 'number' ? value : parseText(value.trim().toLowerCase())
  return Number.isFinite(milliseconds) && milliseconds >= 0 ? milliseconds : undefined
}

function parseText(text: string): number {
  const simple = SIMPLE.exec(text)
  if (simple) return Number(simple[1]) * (UNITS[simple[2] ?? 'ms'] as number)
  const iso = ISO.exec(text)
  if (!iso) return Number.NaN
  const [, days = 0, hours = 0, minutes = 0, seconds = 0] = iso
  return Number(days) * DAY + Number(hours) * HOUR + Number(minutes) * MINUTE + Number(seconds) * SECOND
}

export function formatDuration(milliseconds: number): string {
  return milliseconds < SECOND ? `${Math.round(milliseconds)}ms` : `${Number((milliseconds / SECOND).toFixed(1))}s`
}

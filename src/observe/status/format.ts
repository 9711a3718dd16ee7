const figure = (value: number) =>
  value >= 9.95 || value === 0 ? Math.round(value).toLocaleString('en') : value.toFixed(1)

/** A little is never shown as none, nor nearly all as all. */
export function formatShare(share: number): string {
  if (share > 0 && share < 0.001) return '<0.1%'
  return share < 1 && share >= 0.995 ? '>99%' : `${figure(share * 100)}%`
}

export const formatRate = (rate: number) => `${figure(rate)}/s`

export function formatLatency(latency: number | undefined): string {
  if (latency === undefined) return '–'
  return latency < 1000 ? `${figure(latency)} ms` : `${figure(latency / 1000)} s`
}

export function formatSpan(span: number): string {
  const seconds = Math.floor(span / 1000)
  if (seconds < 120) return `${seconds} s`
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`
}

/** Rounded up to a whole second, since the last one is still under way. */
export const formatPeriod = (period: number) => formatSpan(period + 999)

export const formatAge = (age: number) => `${formatSpan(age)} ago`

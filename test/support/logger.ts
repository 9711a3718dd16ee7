/** A logger that keeps its lines. */
export function recordingLogger() {
  const lines = []
  const keep = (level) => (message) => lines.push(`${level} ${message}`)
  return { lines, debug: keep('debug'), info: keep('info'), warn: keep('warn'), error: keep('error') }
}

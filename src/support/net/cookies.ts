/** The name and value pairs of a Cookie header, in order. Values lose their quotes and are not decoded. */
export function parseCookies(header: string | undefined): [name: string, value: string][] {
  const cookies: [string, string][] = []
  for (const pair of header?.split(';') ?? []) {
    const equals = pair.indexOf('=')
    if (equals === -1) continue
    const name = pair.slice(0, equals).trim()
    const value = pair.slice(equals + 1).trim()
    if (name) cookies.push([name, /^".*"$/.test(value) ? value.slice(1, -1) : value])
  }
  return cookies
}

/** The Cookie header `own`, with those of `others` added whose names it lacks. */
export function mergeCookies(own: string, others: string | undefined): string {
  const names = new Set(parseCookies(own).map(([name]) => name))
  const missing = parseCookies(others).filter(([name]) => !names.has(name))
  return [own, ...missing.map((pair) => pair.join('='))].join('; ')
}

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

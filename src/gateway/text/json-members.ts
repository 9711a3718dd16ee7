const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\],:]|[^\s{}[\],:"]+/g

/**
 * Removes members from the root object of valid JSON, or from every object. It works on the text, because parsing
 * would round a Java `long` beyond 2^53.
 */
export function withoutMembers(json: string, names: readonly string[], recursively: boolean): string {
  const tokens = json.match(TOKEN) ?? []
  const kept: string[] = []
  let depth = 0
  /** The depth of the member that is being left out. */
  let skipping: number | undefined
  for (const [index, token] of tokens.entries()) {
    const closes = token === '}' || token === ']'
    const isName = tokens[index + 1] === ':' && skipping === undefined && (recursively || depth === 1)
    if (isName && names.includes(JSON.parse(token))) skipping = depth
    else if (skipping === depth && (closes || token === ',')) {
      skipping = undefined
      if (!closes) continue
    }
    if (token === '{' || token === '[') depth++
    if (closes) depth--
    if (skipping !== undefined) continue
    if (closes && kept.at(-1) === ',') kept.pop()
    kept.push(token)
  }
  return kept.join('')
}

import { MAX_DEPTH } from '../limits.js'

/** Whether an expression such as `prod & !(eu | us)` holds, or `undefined` if it is not well formed. */
export function matchesProfiles(expression: string, active: readonly string[]): boolean | undefined {
  const tokens = (expression.match(/[!&|()]|[^\s!&|()]+/g) ?? []).reverse()
  let wellFormed = true

  const operand = (depth: number): boolean => {
    const token = depth > MAX_DEPTH ? undefined : tokens.pop()
    if (token === '!') return !operand(depth + 1)
    if (token === '(') {
      const value = series(depth + 1)
      wellFormed &&= tokens.pop() === ')'
      return value
    }
    wellFormed &&= token !== undefined && !'&|)'.includes(token)
    return active.includes(token as string)
  }

  // As in Spring, `&` and `|` do not mix without parentheses.
  const series = (depth: number): boolean => {
    const values = [operand(depth)]
    const operator = tokens.at(-1)
    while ((operator === '&' || operator === '|') && tokens.at(-1) === operator) {
      tokens.pop()
      values.push(operand(depth))
    }
    return operator === '&' ? values.every(Boolean) : values.some(Boolean)
  }

  const value = series(0)
  return wellFormed && tokens.length === 0 ? value : undefined
}

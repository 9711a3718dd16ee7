/** Such as ` (did you mean "retry"?)`, or nothing if no candidate is close. */
export function hintFor(word: string, candidates: Iterable<string>): string {
  const meant = nearest(word, candidates)
  return meant === undefined ? '' : ` (did you mean ${JSON.stringify(meant)}?)`
}

/** The candidate that takes the fewest edits to reach from `word`, ignoring case, if it could be what was meant. */
export function nearest(word: string, candidates: Iterable<string>): string | undefined {
  // No real key is longer, and the cost grows with the length.
  const typed = word.slice(0, 64).toLowerCase()
  let best: string | undefined
  let bestScore = Math.max(typed.length > 3 ? 2 : 1, Math.floor(typed.length / 3)) + 0.01
  for (const candidate of candidates) {
    const known = candidate.toLowerCase()
    const distance = editDistance(typed, known)
    // "attempts" is far from "maxAttempts" by edits, yet is plainly meant for it.
    const overlaps = Math.min(typed.length, known.length) > 2 && (known.includes(typed) || typed.includes(known))
    const score = overlaps ? distance / 4 : distance
    if (score < bestScore) {
      best = candidate
      bestScore = score
    }
  }
  return best
}

function editDistance(from: string, to: string): number {
  let previous = Array.from({ length: to.length + 1 }, (_, column) => column)
  for (let row = 0; row < from.length; row++) {
    const current = [row + 1]
    for (let column = 0; column < to.length; column++) {
      const replace = (previous[column] as number) + (from[row] === to[column] ? 0 : 1)
      current.push(Math.min(replace, (previous[column + 1] as number) + 1, (current[column] as number) + 1))
    }
    previous = current
  }
  return previous[to.length] as number
}

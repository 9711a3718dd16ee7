/** The candidate that takes the fewest edits to reach from `word`, ignoring case. */
export function nearest(word: string, candidates: Iterable<string>): string | undefined {
  // No real key is longer, and the cost grows with the length.
  const typed = word.slice(0, 64).toLowerCase()
  let best: string | undefined
  let bestScore = Number.POSITIVE_INFINITY
  for (const candidate of candidates) {
    const known = candidate.toLowerCase()
    const distance = editDistance(typed, known)
    // "attempts" is far from "maxAttempts" by edits, yet is plainly meant for it.
    const overlaps = typed.length > 2 && (known.includes(typed) || typed.includes(known))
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

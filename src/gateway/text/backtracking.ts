import { charactersOf, type Position, toAutomaton } from './regex-automaton.js'

/** Where each of several runs over the same text has got to. */
type Runs = readonly Position[]

const ANY = charactersOf('[^]')
const PRINTABLE = charactersOf('[!-~]')
/** A larger expression would take too long to look at. */
const MAX_POSITIONS = 300

/**
 * Whether some text can make the expression take far longer than that text is long. It can if two runs over the same
 * text part inside a loop, and then meet again (exponential) or each go on in a loop of its own (polynomial).
 */
export function mayBacktrack(regex: RegExp): boolean {
  if (!/[*+}]/.test(regex.source)) return false
  const { first, last, optional, positions } = toAutomaton(regex)
  // A search starts anew at every character, as if the expression began with a loop over anything.
  const search: Position = { characters: ANY, next: [...first] }
  search.next.push(search)
  const all = regex.source.startsWith('^') || optional ? positions : [search, ...positions]
  // A run that gets to one of these has matched, and nothing is tried again.
  const safe = new Set(all.filter((each) => last.includes(each) || takesTheRest(each)))
  const numbers = new Map(all.map((position, index) => [position, index]))
  const keyOf = (runs: Runs) => runs.map((position) => numbers.get(position)).join()
  const stepsFrom = (position: Position) => position.next.filter((next) => !safe.has(next))

  /** Every way in which the runs can take one more character, the same one. */
  const advance = ([run, ...others]: Runs, characters = ANY): Runs[] =>
    run === undefined
      ? [[]]
      : stepsFrom(run).flatMap((next) => {
          const shared = characters & next.characters
          return shared ? advance(others, shared).map((rest) => [next, ...rest]) : []
        })
  const reachedFrom = (start: Runs) => {
    const reached = new Map(advance(start).map((runs) => [keyOf(runs), runs]))
    for (const runs of reached.values()) for (const next of advance(runs)) reached.set(keyOf(next), next)
    return reached
  }
  const leadsTo = (start: Runs, goal: Runs) => reachedFrom(start).has(keyOf(goal))

  const isAmbiguousLoop = (loop: Position) => {
    if (!leadsTo([loop], [loop])) return false
    const twice = stepsFrom(loop).filter((next, index, steps) => steps.indexOf(next) !== index)
    if (twice.some((next) => leadsTo([next], [loop]))) return true
    return [...reachedFrom([loop, loop]).values()].some(([one = loop, other = loop]) => {
      if (one === other) return false
      return leadsTo([one, other], [loop, loop]) || (one === loop && leadsTo([loop, loop, other], [loop, other, other]))
    })
  }
  return all.length <= MAX_POSITIONS && all.some((position) => !safe.has(position) && isAmbiguousLoop(position))
}

/** Such as the `.*` of `.*$`. */
function takesTheRest(position: Position): boolean {
  const { characters, next } = position
  const endsOrRepeats = next.length === 2 && next.includes(position) && next.some((each) => each.characters === 0n)
  return endsOrRepeats && (characters & PRINTABLE) === PRINTABLE
}

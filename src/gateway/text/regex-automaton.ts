// A regular expression as a graph of its positions, which is enough to tell how it can backtrack.

/** One character or class of the expression. */
export interface Position {
  /** The characters up to U+00FF that it takes, one bit each. None for `$`. */
  readonly characters: bigint
  /** A position is here twice if there are two ways to go on to it, as in `(a+)+`. */
  readonly next: Position[]
}

export interface Fragment {
  readonly first: readonly Position[]
  readonly last: readonly Position[]
  readonly optional: boolean
}

const TOKEN = /\[(?:\\.|[^\]\\])*\]|\\(?:x..|u....|.)|\(\?(?:<?[=!]|:|<\w+>)|(?:[*+?]|\{\d+(?:,\d*)?\})\??|./gs
const QUANTIFIER = /^(?:[*+?]|\{(\d+)(,\d*)?\})/
/** A count beyond this costs as much as a loop. */
const MANY = 32
const NOTHING: Fragment = { first: [], last: [], optional: true }

export function charactersOf(atom: string, flags = ''): bigint {
  const matches = new RegExp(atom, flags)
  let bits = ''
  for (let code = 255; code >= 0; code--) bits += matches.test(String.fromCharCode(code)) ? 1 : 0
  return BigInt(`0b${bits}`)
}

export function toAutomaton({ source, flags }: RegExp): Fragment & { readonly positions: readonly Position[] } {
  const tokens: string[] = source.match(TOKEN) ?? []
  const positions: Position[] = []
  /** The alternatives and varying counts so far, and the parts whose small count is no loop yet. */
  let choices = 0
  const ranges: Fragment[] = []
  const link = (from: readonly Position[], to: readonly Position[]) => {
    for (const position of from) position.next.push(...to)
  }

  function alternatives(): Fragment {
    const branches = [sequence()]
    while (tokens.shift() === '|') branches.push(sequence())
    choices += branches.length - 1
    return {
      first: branches.flatMap(({ first }) => first),
      last: branches.flatMap(({ last }) => last),
      optional: branches.some(({ optional }) => optional),
    }
  }

  function sequence(): Fragment {
    let whole = NOTHING
    while (tokens.length > 0 && tokens[0] !== '|' && tokens[0] !== ')') {
      const part = repeated()
      link(whole.last, part.first)
      whole = {
        first: whole.optional ? [...whole.first, ...part.first] : whole.first,
        last: part.optional ? [...whole.last, ...part.last] : part.last,
        optional: whole.optional && part.optional,
      }
    }
    return whole
  }

  function repeated(): Fragment {
    const before = { choices, ranges: ranges.length }
    const part = atom(tokens.shift() as string)
    const [quantifier, min = quantifier === '+' ? '1' : '0', upTo = ''] = QUANTIFIER.exec(tokens[0] ?? '') ?? []
    if (!quantifier) return part
    tokens.shift()
    const isEndless = quantifier === '*' || quantifier === '+' || upTo === ','
    const max = isEndless ? Number.POSITIVE_INFINITY : Number(upTo.slice(1) || min)
    if (max > MANY || (max > 2 && choices > before.choices)) {
      // Counts multiply, so the small ones inside this become loops too.
      for (const { first, last } of [...ranges.splice(before.ranges), part]) link(last, first)
    } else if (max > Math.max(Number(min), 1)) ranges.push(part)
    if (quantifier[0] !== '{' || upTo) choices += 1
    return { ...part, optional: part.optional || min === '0' }
  }

  function atom(token: string): Fragment {
    // A look-around is run, but nothing goes on from its end.
    if (/^\(\?<?[=!]/.test(token)) return { ...NOTHING, first: alternatives().first }
    if (token.startsWith('(')) return alternatives()
    if (/^(\^|\\b)$/i.test(token)) return NOTHING
    const position = { characters: token === '$' ? 0n : charactersOf(token, flags.replace(/[gy]/g, '')), next: [] }
    positions.push(position)
    return { first: [position], last: [position], optional: false }
  }

  return { ...alternatives(), positions }
}

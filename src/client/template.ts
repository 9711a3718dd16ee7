import { nearest } from '../support/text/nearest.js'
import { quote } from '../support/text/quote.js'
import { entriesOf, joined, percentEncode, textsOf } from './parameters.js'

/** `{name}`, `{name:pattern}`, `{;name}` or `{*name}`. A pattern may hold braces of its own, one deep. */
const VARIABLE = /\{([;*]?)([\w.-]+)(?::((?:[^{}]|\{[^{}]*\})+))?\}/g
export const DOT_SEGMENT = /(?:^|\/)(?:\.|%2e){1,2}(?:[/;]|$)/i

interface Variable {
  readonly name: string
  /** How errors name it. */
  readonly what: string
  readonly operator: string
  readonly pattern: RegExp | undefined
  /** The text between this variable and the next. */
  readonly suffix: string
}

/** A path with variables, each of which takes one value and cannot reach beyond its own place. */
export class Template {
  /** Without patterns and query, such as `/orders/{id}`. */
  readonly route: string
  /** The fixed query, without its question mark. */
  readonly query: string
  readonly #start: string
  readonly #variables: readonly Variable[]

  /** Throws a message that reads on from the template. */
  constructor(source: string) {
    // Patterns may hold any character, so the rest is checked with them out of the way.
    const bare = source.replace(VARIABLE, '\0')
    const [path = '', query = ''] = bare.split(/\?(.*)/s)
    if (source.includes('\0') || /[{}]/.test(bare)) throw new TypeError('has a brace that is no part of a {name}')
    if (bare.includes('#') || bare.includes('://')) throw new TypeError('must be a path, without a host or a fragment')
    if (query.includes('\0')) throw new TypeError('has a variable in its query; pass that in `query` instead')
    if (DOT_SEGMENT.test(path)) throw new TypeError('must not have a "." or ".." segment')

    const [start = '', ...suffixes] = (path === '' || path.startsWith('/') ? path : `/${path}`).split('\0')
    this.#start = encodeLiteral(start)
    this.#variables = [...source.matchAll(VARIABLE)].map(([, operator = '', name = '', pattern], index) => ({
      name,
      what: `path parameter ${quote(name)}`,
      operator,
      pattern: pattern === undefined ? undefined : compile(pattern),
      suffix: encodeLiteral(suffixes[index] as string),
    }))
    this.query = query.split('?').map(encodeLiteral).join('?')
    this.route =
      this.#start + this.#variables.map(({ operator, name, suffix }) => `{${operator}${name}}${suffix}`).join('')
    if (/(?:^|\/)\.{0,2}\{;/.test(this.route)) throw new TypeError('has a matrix variable that follows no segment')
  }

  expand(params: unknown): string {
    const values = new Map(entriesOf(params, 'params'))
    for (const name of values.keys()) if (!this.#variables.some((known) => known.name === name)) this.#refuse(name)
    let path = this.#start
    for (const variable of this.#variables) path += expand(variable, values.get(variable.name)) + variable.suffix
    return path
  }

  #refuse(name: string): never {
    const meant = nearest(
      name,
      this.#variables.map((known) => known.name),
    )
    throw new TypeError(`the path has no parameter ${quote(name)}${meant ? ` (did you mean ${quote(meant)}?)` : ''}`)
  }
}

function expand({ name, what, operator, pattern }: Variable, value: unknown): string {
  const texts = textsOf(value, what)
  if (pattern && !texts.every((text) => pattern.test(text))) throw new TypeError(`${what} must match ${pattern}`)
  const encode = (text: string) => percentEncode(text, what)
  if (operator === ';') return texts.length === 0 ? '' : `;${name}=${texts.map(encode).join(',')}`
  if (texts.length === 0) throw new TypeError(`${what} is missing`)
  // Servers and proxies resolve these away, even when they are percent-encoded.
  const vanishing = texts.find((text) => text === '' || text === '.' || text === '..')
  if (vanishing !== undefined)
    throw new TypeError(`${what} is ${quote(vanishing)}, which a URL's path cannot carry: it would change the route`)
  if (operator === '*') return texts.map(encode).join('/')
  return encode(Array.isArray(value) ? joined(texts, ',', what) : (texts[0] as string))
}

function compile(pattern: string): RegExp {
  try {
    // Java's `\p{L}` needs the Unicode flag, which refuses harmless escapes such as `\-`.
    return new RegExp(`^(?:${pattern})$`, /\\p\{/i.test(pattern) ? 'u' : '')
  } catch {
    throw new TypeError(`has an invalid pattern, ${quote(pattern)}`)
  }
}

/** Encodes what a path cannot hold, and leaves what is already encoded. */
export function encodeLiteral(text: string): string {
  return text.replace(/[^\w!$&'()*+,./:;=@~%-]+|%(?![\da-f]{2})/gi, (run) => percentEncode(run, 'its text'))
}

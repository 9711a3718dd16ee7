import { isSecretName } from '../../core/secrets.js'
import { UNREADABLE } from '../../support/text/decode.js'
import { quote } from '../../support/text/quote.js'
import { MAX_EXPANDED_CHARACTERS, MAX_PLACEHOLDER_DEPTH } from '../limits.js'
import { ConfigFileError, type ConfigProblem } from '../problems.js'
import { type Property, placeOf, relaxedName, type Step, stepsOf } from './property.js'

export type Variables = Readonly<Record<string, string | undefined>>

/** Maven puts a value in its place. */
const BUILD_TOKEN = /^@([\w.-]+)@$|@([a-z][\w-]*(?:\.[\w-]+)*)@/gi
/** How far a URL's user and password are looked for, so that a long value full of tokens is not read again for each. */
const MAX_CREDENTIALS = 256
const MAX_NAMED_TOKENS = 10
/** Of Spring Cloud Config, and of Jasypt. */
const ENCRYPTED = /^(?:\{cipher\}|ENC\(.+\)$)/

/** The name of the variable that overrides a key, or that stands in for a build token. */
export const variableFor = (name: string) => name.toUpperCase().replace(/[.-]/g, '_')
/** Charged for each placeholder, so that a flood of empty ones meets the limit too. */
const PLACEHOLDER_COST = 64

export const UNBUILT = 'holds a build token that the build has not replaced'
export const ENCRYPTED_ADVICE =
  'is encrypted, and evenkeel has no key. Give the plain value in an environment variable or a later file'

class Unresolved extends Error {}

/** Fills in `${NAME:default}` from the environment, or else from another key of the configuration. */
export class Placeholders {
  readonly #variables: Variables
  readonly #values = new Map<string, string>()
  readonly #remarks: ConfigProblem[] | undefined
  /** About the build tokens that are left inside the value that is being filled in. */
  readonly #advice = new Set<string>()
  #spent = 0

  /**
   * Of two properties with one name, the later counts. A build token inside other text is added to `remarks`. Without
   * them, as for the keys that say which entries to read, it is an error: a wrong name would pass for a missing entry.
   */
  constructor(properties: readonly Property[], variables: Variables, remarks?: ConfigProblem[]) {
    this.#remarks = remarks
    this.#variables = variables
    for (const { steps, value } of properties) {
      if (typeof value !== 'symbol') this.#values.set(lookupName(steps), value ?? '')
    }
  }

  /** As in Spring, `my.server-addr` is also found as `MY_SERVERADDR` and as `MY_SERVER_ADDR`. */
  variable(name: string): string | undefined {
    const upper = name.toUpperCase().replaceAll('.', '_')
    const found = [name, upper.replaceAll('-', ''), upper.replaceAll('-', '_')].find(
      (spelling) => typeof this.#variables[spelling] === 'string',
    )
    return found && this.#variables[found]
  }

  /** The variables whose names begin with that of `prefix`, each with the rest of its name as words. */
  variablesUnder(prefix: string): { name: string; words: string[]; value: string }[] {
    const start = `${variableFor(prefix)}_`
    const found = []
    for (const name in this.#variables) {
      const value = this.#variables[name]
      const words = name.slice(start.length).toLowerCase().split('_').filter(Boolean)
      if (name.startsWith(start) && value !== undefined) found.push({ name, words, value })
    }
    return found
  }

  /** A property that cannot be filled in is reported and comes back as it was. So do the names in `keep`, unreported. */
  fill(property: Property, report: (problem: ConfigProblem) => void, keep?: ReadonlySet<string>): Property {
    if (typeof property.value !== 'string') return property
    try {
      this.#advice.clear()
      const key = String(property.steps.findLast((step) => typeof step.key === 'string')?.key)
      const value = this.#expand(this.#withoutTokens(property.value, key), 0, keep)
      for (const message of this.#advice) {
        if (!this.#remarks) throw new Unresolved(message)
        this.#remarks.push({ ...placeOf(property), message })
      }
      if (value.includes(UNREADABLE)) throw new Unresolved('is not UTF-8, UTF-16 or Latin-1; save the file as UTF-8')
      return { ...property, value }
    } catch (error) {
      if (!(error instanceof Unresolved)) throw error
      const problem = { ...placeOf(property), message: error.message }
      if (this.#spent > MAX_EXPANDED_CHARACTERS) throw new ConfigFileError(problem)
      report(problem)
      return property
    }
  }

  #expand(text: string, depth: number, keep: ReadonlySet<string> | undefined): string {
    if (depth > MAX_PLACEHOLDER_DEPTH) {
      throw new Unresolved(`has placeholders that go in a circle, or more than ${MAX_PLACEHOLDER_DEPTH} deep`)
    }
    if (depth > 0) this.#spent += text.length + PLACEHOLDER_COST
    if (this.#spent > MAX_EXPANDED_CHARACTERS) throw new Unresolved('has placeholders that come to more than 8 MiB')
    let result = ''
    let position = 0
    for (let start = text.indexOf('${'); start >= 0; start = text.indexOf('${', position)) {
      if (text[start - 1] === '\\') {
        result += `${text.slice(position, start - 1)}\${`
        position = start + 2
        continue
      }
      const { colon, end } = boundsOf(text, start)
      if (end === undefined) break
      const name = this.#expand(text.slice(start + 2, colon ?? end), depth + 1, keep)
      const fallback = colon === undefined ? undefined : text.slice(colon + 1, end)
      const value = keep?.has(name) ? text.slice(start, end + 1) : this.#valueOf(name, fallback, depth + 1, keep)
      result += text.slice(position, start) + value
      position = end + 1
    }
    return result + text.slice(position)
  }

  #valueOf(name: string, fallback: string | undefined, depth: number, keep: ReadonlySet<string> | undefined): string {
    // A variable is taken as it is: a password may well hold "${".
    const variable = this.variable(name)
    this.#spent += variable?.length ?? 0
    if (variable !== undefined) return variable
    const text = this.#values.get(lookupName(stepsOf(name))) ?? fallback
    if (text === undefined) throw new Unresolved(`needs ${quote(name)}, which is not set and has no default`)
    return this.#expand(this.#withoutTokens(text, name.slice(name.lastIndexOf('.') + 1)), depth, keep)
  }

  /** A value as the application's build and its key would have left it. */
  #withoutTokens(text: string, key: string): string {
    if (ENCRYPTED.test(text)) throw new Unresolved(ENCRYPTED_ADVICE)
    return text.replace(BUILD_TOKEN, (token, whole: string | undefined, inner: string, at: number) => {
      // Part of a password could pass for a token. It must be neither changed nor printed, nor stop the start.
      const mayBeSecret = whole === undefined && isAmongCredentials(key, text, at, at + token.length)
      if (mayBeSecret && !inner.includes('.')) return token
      const value = this.variable(whole ?? inner)
      if (value !== undefined) return value
      if (whole !== undefined) throw new Unresolved(adviceFor(whole))
      if (this.#advice.size >= MAX_NAMED_TOKENS) return token
      if (!mayBeSecret) this.#advice.add(adviceFor(inner))
      else if (this.#remarks) this.#advice.add(SECRET_ADVICE)
      return token
    })
  }
}

const BUILT_FILES = 'use the built files in target/classes'
const SECRET_ADVICE = `seems to hold a build token that the build has not replaced. If so, ${BUILT_FILES}`
const adviceFor = (token: string) => `${UNBUILT}. Set the variable ${variableFor(token)}, or ${BUILT_FILES}`

/** By the key, by the header or parameter that a filter sets, or by its place in a URL. */
function isAmongCredentials(key: string, text: string, start: number, end: number): boolean {
  const name = /^\w+(?:Header|Parameter)=([^,]{1,100}),/.exec(text)?.[1] ?? key
  if ((isSecretName(name) || /user(?:name)?$/i.test(name)) && !/ur[il]$/i.test(name)) return true
  const near = (from: number, to: number) => text.slice(Math.max(from, 0), to)
  const followsUser = /\/\/[^/@]*:[^/]*$/.test(near(start - MAX_CREDENTIALS, start))
  return followsUser && /^(?:[\w[]|[^/]*@)/.test(near(end, end + MAX_CREDENTIALS))
}

/** A name in the style of a variable matches only itself, or `zone: ${ZONE:dc1}` would refer to its own key. */
function lookupName(steps: readonly Step[]): string {
  const name = steps.length === 1 ? String(steps[0]?.key) : ''
  return /^[A-Z][A-Z\d_]*$/.test(name) ? name : relaxedName(steps)
}

/** The first colon and the closing brace of the placeholder at `start`, past any that are nested in it. */
function boundsOf(text: string, start: number): { colon?: number; end?: number } {
  let colon: number | undefined
  let open = 0
  for (let index = start + 1; index < text.length; index++) {
    if (text[index] === '{') open++
    else if (text[index] === ':' && open === 1) colon ??= index
    else if (text[index] === '}' && --open === 0) return { colon, end: index }
  }
  return {}
}

/** A Nacos namespace is often `${spring.profiles.active}`, which must name the profiles that are really in force. */
export function variablesOf({
  env = process.env,
  profiles,
}: {
  env?: Variables
  profiles?: readonly string[]
}): Variables {
  // Not a copy, which on Windows would no longer ignore the case of names.
  return profiles?.length ? Object.create(env, { 'spring.profiles.active': { value: profiles.join(',') } }) : env
}

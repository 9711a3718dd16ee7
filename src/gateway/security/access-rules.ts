import { compilePathPattern, type PathPattern, splitPath } from '../../support/patterns/path-pattern.js'
import type { SecuritySettings } from '../settings/security.js'
import type { GatewaySettings } from '../settings/settings.js'
import { readingsOf } from '../text/path-spellings.js'
import type { GatewayCaller } from '../types.js'

export type Decision = 'allow' | 'needs-caller' | 'forbid'

interface Rule {
  readonly patterns: readonly PathPattern[]
  readonly methods: readonly string[]
  /** `undefined` for an open path. */
  readonly authorities: readonly string[] | undefined
}

/** What a caller needs for a path. The first rule that fits decides, then the open paths; any other needs a caller. */
export class AccessRules {
  readonly #rules: readonly Rule[]

  constructor({ rules, permit, oauth2 }: SecuritySettings, { basePath, path }: GatewaySettings) {
    const compile = (sources: readonly string[], ignoreCase: boolean) =>
      sources.map((source) => compilePathPattern(basePath + source, { ignoreCase }))
    const prefixes = new Set(['SCOPE_', oauth2.resourceserver.jwt?.authorityPrefix ?? 'SCOPE_'])
    this.#rules = [
      // Many services ignore the letter case of a path, so a rule that closes one does too.
      ...rules.map((rule) => ({
        patterns: compile(rule.path, true),
        methods: rule.method,
        authorities: [
          ...rule.authority,
          ...rule.scope.flatMap((scope) => [...prefixes].map((prefix) => prefix + scope)),
        ],
      })),
      ...permit.map((open) => ({
        patterns: compile(open.path, path.ignoreCase),
        methods: open.method,
        authorities: undefined,
      })),
    ]
  }

  /** The caller must pass for every path that a service could take this one for. */
  decide(method: string, path: string, caller: GatewayCaller | undefined): Decision {
    if (this.#rules.length === 0) return caller ? 'allow' : 'needs-caller'
    const passes = (reading: string) => {
      const segments = splitPath(reading)
      const { authorities } = this.#rules.find((rule) => fits(rule, method, segments)) ?? ANY_CALLER
      if (!authorities || !caller) return !authorities
      return authorities.length === 0 || authorities.some((needed) => caller.authorities.includes(needed))
    }
    if (passes(path) && readingsOf(path).every(passes)) return 'allow'
    return caller ? 'forbid' : 'needs-caller'
  }
}

const ANY_CALLER: Pick<Rule, 'authorities'> = { authorities: [] }

/** A service answers HEAD as it does GET, and a route takes a final slash for none. */
function fits({ patterns, methods }: Rule, method: string, segments: readonly string[]): boolean {
  if (methods.length > 0 && !methods.includes(method) && !(method === 'HEAD' && methods.includes('GET'))) return false
  const trimmed = segments.length > 1 && segments.at(-1) === '' ? segments.slice(0, -1) : undefined
  return patterns.some(({ match }) => match(segments) || (trimmed && match(trimmed)))
}

// How a named predicate or filter is declared, and how a route's arguments reach it.

import type { LRUCache } from 'lru-cache'
import * as v from 'valibot'
import type { Environment } from '../../core/environment.js'
import { formatPath, parseOptions } from '../../core/parse-options.js'
import type { Engine } from '../../engine/engine.js'
import type { CallOptions } from '../../options/options.js'
import type { BreakerSettings, CircuitBreaker } from '../../resilience/breaker/circuit-breaker.js'
import type { PathPattern } from '../../support/patterns/path-pattern.js'
import { isRecord } from '../../support/schema.js'
import { hintFor } from '../../support/text/nearest.js'
import { quote } from '../../support/text/quote.js'
import { canonicalKey } from '../../support/text/relaxed-binding.js'
import type { Exchange } from '../exchange/exchange.js'
import type { Filter } from '../exchange/pipeline.js'
import type { Reply } from '../exchange/reply.js'
import type { Extensions } from '../settings/extensions.js'
import { relaxed, splitCommas, type Values } from '../settings/relaxed.js'
import type { GatewaySettings } from '../settings/settings.js'
import { unusedKeys } from '../settings/unused-keys.js'
import type { MemoryBuckets } from '../stores/memory-buckets.js'
import type { Redis } from '../stores/redis.js'
import { mayBacktrack } from '../text/backtracking.js'
import type { Awaitable, GatewayFactory } from '../types.js'

/** What outlives a change of routes. */
export interface Runtime {
  readonly engine: Engine
  readonly environment: Environment
  readonly extensions: Extensions
  readonly breakers: LRUCache<string, { settings: BreakerSettings; breaker: CircuitBreaker }>
  readonly buckets: MemoryBuckets
  readonly redis: Redis | undefined
  /** Serves the exchange from another path: by a handler, or else by a route. */
  forward(exchange: Exchange, path: string): Promise<Reply>
}

export interface BuildContext {
  readonly routeId: string
  readonly settings: GatewaySettings
  readonly runtime: Runtime
  /** How many filters of the same name stand before this one on the route. */
  readonly repeats: number
  /** Whether anything on the route can tell who is calling. */
  readonly knowsCaller: boolean
  /** Says that the route will not do quite what it was told, or with `broken` that no request can succeed. */
  remark(message: string, broken?: boolean): void
}

export interface Predicate {
  test(exchange: Exchange): Awaitable<boolean>
  /** For the index: it can only pass on a path that fits one of these patterns, or for one of these hosts. */
  readonly paths?: readonly PathPattern[] | undefined
  readonly hosts?: readonly string[] | undefined
  readonly share?: { readonly group: string; readonly weight: number }
}

export interface RouteFilter extends Filter {
  /** Laid over the route's call options once, when the route is built. */
  readonly call?: CallOptions
  /** Set if it checks nothing, and only changes the path. */
  readonly onlyRewrites?: true
  /** The path of its fallback, as it was written. */
  readonly forwardsTo?: string | undefined
}

export type FactoryArgs = Readonly<Record<string, unknown>>

export interface Factory<Made> {
  /** The arguments in shortcut order. One that ends in `...` gathers all values, but for a last one that is a flag. */
  readonly shortcut: readonly string[]
  create(args: FactoryArgs, context: BuildContext): Made
}

type Declare<Made> = <const Entries extends v.ObjectEntries>(
  shortcut: string,
  entries: Entries,
  create: (args: Values<Entries>, context: BuildContext) => Made,
) => Factory<Made>

function declarer<Made>(): Declare<Made> {
  return (shortcut, entries, create) => {
    const schema = relaxed(entries)
    return {
      shortcut: splitCommas(shortcut),
      create(args, context) {
        const values = parseOptions(schema, args, 'arguments')
        warnOfBacktracking(values, context)
        for (const path of unusedKeys(args, values)) context.remark(`the argument ${formatPath(path)} has no effect`)
        return create(values, context)
      },
    }
  }
}

function warnOfBacktracking(values: object, { routeId, runtime }: BuildContext): void {
  for (const [name, value] of Object.entries(values)) {
    const regexes: RegExp[] = [value].flat().flatMap((each) => (each instanceof RegExp ? each : (each?.regexes ?? [])))
    if (!regexes.some(mayBacktrack)) continue
    runtime.environment.log.warn(
      `route ${quote(routeId)}: the regular expression in "${name}" can backtrack, so one request could stall the gateway. Start it with ^, and let no two of its repeats take the same text.`,
    )
  }
}

export const predicate = declarer<Predicate>()
export const filter = declarer<RouteFilter>()

export function fromPlugin<Given, Made>(plugin: GatewayFactory<Given>, adapt: (made: Given) => Made): Factory<Made> {
  const shortcut = plugin.args ?? []
  const schema = relaxed(Object.fromEntries(shortcut.map((name) => [name.replace('...', ''), v.optional(v.unknown())])))
  return {
    shortcut,
    create: (args, { routeId }) => adapt(plugin.create(parseOptions(schema, args, 'arguments'), { routeId })),
  }
}

export interface Named {
  readonly name: string
  readonly args: FactoryArgs
}

const GENERATED = '_genkey_'

export function parseShortcut(text: string): Named {
  const equals = text.indexOf('=')
  const values = equals === -1 ? [] : splitCommas(text.slice(equals + 1))
  return {
    name: (equals === -1 ? text : text.slice(0, equals)).trim(),
    args: Object.fromEntries(values.map((value, index) => [GENERATED + index, value])),
  }
}

/** Gives the generated keys their names. They count by position, whatever their numbers say. */
export function bindArguments(
  args: FactoryArgs,
  shortcut: readonly string[],
  remark?: (message: string) => void,
): FactoryArgs {
  const entries = Object.entries(args)
  const [first, flag] = shortcut
  if (first?.endsWith('...')) {
    const isFlag = ([key]: [string, unknown]) => flag !== undefined && canonicalKey(key) === canonicalKey(flag)
    const named = entries.filter(isFlag)
    const values = entries
      .filter((entry) => !isFlag(entry))
      .flatMap(([, value]) => (isRecord(value) ? Object.values(value) : value))
    if (flag && /^(true|false)$/i.test(String(values.at(-1)))) named.push([flag, values.pop()])
    return Object.fromEntries([[first.slice(0, -3), values], ...named])
  }
  let position = 0
  const named = entries.map(([key, value]) => [key.startsWith(GENERATED) ? shortcut[position++] : key, value])
  // Spring drops them in silence.
  if (position > shortcut.length) {
    const takes = shortcut.length === 0 ? 'none' : shortcut.join(', ')
    remark?.(`its surplus arguments have no effect (it takes ${takes}); a value with a comma needs the full form`)
  }
  return Object.fromEntries(named.filter(([name]) => name !== undefined))
}

/** A function, or `#{@name}`. That is the only expression there is, and it is looked up, never evaluated. */
export const reference = v.union(
  [v.function(), v.pipe(v.string(), v.regex(/^#\{\s*@[\w-]+\s*\}$/, 'must be "#{@name}"'))],
  'must be "#{@name}" or a function',
)

export function resolveReference<Fn>(given: unknown, beans: Readonly<Record<string, unknown>> = {}): Fn {
  if (typeof given !== 'string') return given as Fn
  const name = given.replace(/[#{@}\s]/g, '')
  if (Object.hasOwn(beans, name)) return beans[name] as Fn
  throw new Error(
    `no bean is called ${quote(name)}${hintFor(name, Object.keys(beans))}; add it to the beans of a plugin`,
  )
}

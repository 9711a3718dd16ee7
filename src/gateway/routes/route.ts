// Turns definitions into routes that are ready to run. Whatever is wrong with one is found here, not by a request.
import * as v from 'valibot'
import { ConfigError, type ConfigIssue, formatPath, parseOptions } from '../../core/parse-options.js'
import { overlay } from '../../options/layers.js'
import { type CallOptions, callOptionsSchema } from '../../options/options.js'
import { isRecord, parsed, scalarText, text } from '../../support/schema.js'
import { hintFor } from '../../support/text/nearest.js'
import { quote } from '../../support/text/quote.js'
import { messageOf } from '../../support/thrown.js'
import type { Filter } from '../exchange/pipeline.js'
import {
  type BuildContext,
  bindArguments,
  type Factory,
  fromPlugin,
  type Named,
  type Predicate,
  parseShortcut,
  type RouteFilter,
  type Runtime,
} from '../factories/factory.js'
import { parseRouteUri, type RouteUri, withoutCredentials } from '../factories/route-uri.js'
import { FILTERS, MISSING_FILTERS } from '../filters/index.js'
import { PREDICATES } from '../predicates/index.js'
import { allOf, anyOf, not } from '../predicates/logic.js'
import { type CorsRules, corsSchema } from '../settings/cors.js'
import { isFilter } from '../settings/extensions.js'
import { definitions, flagOr, lenient, looseDictionary, looseInteger, relaxed } from '../settings/relaxed.js'
import { type GatewaySettings, timeoutSchema } from '../settings/settings.js'
import type { GatewayFilter, GatewayPredicate } from '../types.js'

/** Something that a route's author should know. */
export interface Remark extends ConfigIssue {
  readonly routeId: string
  /** No request can succeed. */
  readonly broken: boolean
}

export interface Route {
  readonly id: string
  readonly order: number
  readonly metadata: Readonly<Record<string, unknown>>
  readonly uri: RouteUri
  readonly predicate: Predicate
  readonly filters: readonly Filter[]
  readonly call: CallOptions | undefined
  readonly cors: CorsRules | undefined
  /** Where its definition stands among the options. */
  readonly path: ConfigIssue['path']
  readonly remarks: readonly Remark[]
  /** As it was written, for the actuator. */
  readonly written: {
    readonly uri: string
    readonly predicates: readonly unknown[]
    readonly filters: readonly unknown[]
    /** With the global and default ones, in the order in which they run. */
    readonly combined: readonly { readonly definition: unknown; readonly filter: RouteFilter; readonly order: number }[]
  }
}

const namedSchema = relaxed({ name: text, args: looseDictionary(v.unknown()) })

const routeSchema = relaxed({
  id: v.optional(scalarText),
  uri: text,
  predicates: definitions(),
  filters: definitions(),
  order: v.optional(looseInteger(-(2 ** 31), 2 ** 31), 0),
  enabled: flagOr(true),
  metadata: looseDictionary(v.unknown()),
})

const metadataSchema = lenient({
  connectTimeout: v.optional(timeoutSchema),
  responseTimeout: v.optional(timeoutSchema),
  cors: v.optional(corsSchema),
})

export function toNamed(definition: unknown): Named {
  if (typeof definition === 'string') return parseShortcut(definition)
  return parseOptions(namedSchema, definition, 'definition')
}

type Path = ConfigIssue['path']

export class RouteBuilder {
  readonly predicates: ReadonlyMap<string, Factory<Predicate>>
  readonly filters: ReadonlyMap<string, Factory<RouteFilter>>
  readonly globalFilters: readonly GatewayFilter[]
  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    const { predicates = {}, filters = {}, globalFilters = [] } = runtime.extensions
    this.globalFilters = globalFilters
    this.#runtime = runtime
    this.predicates = new Map([
      ...Object.entries(PREDICATES),
      ...Object.entries(predicates).map(([name, own]) => [name, fromPlugin(own, ownPredicate)] as const),
    ])
    this.filters = new Map([
      ...Object.entries(FILTERS),
      ...Object.entries(filters).map(([name, own]) => [name, fromPlugin(own, ownFilter)] as const),
    ])
  }

  /** `undefined` for a route that is switched off. Throws a `ConfigError` whose issues lie under `at`. */
  build(definition: unknown, at: Path, settings: GatewaySettings): Route | undefined {
    const input = typeof definition === 'string' ? fromOneLine(definition) : definition
    const id = isRecord(input) && input.id ? String(input.id) : `route-${at.at(-1)}`
    const issues: ConfigIssue[] = []
    const attempt = <T>(path: Path, make: () => T): T[] => {
      try {
        return [make()]
      } catch (error) {
        const found = error instanceof ConfigError ? error.issues : [{ path: [], message: messageOf(error) }]
        for (const issue of found)
          issues.push({ path: [...path, ...issue.path], message: `(route ${quote(id)}) ${issue.message}` })
        return []
      }
    }
    const [given] = attempt(at, () => parseOptions(routeSchema, input, 'route'))
    if (!given) throw new ConfigError('gateway routes', issues)
    if (!given.enabled) return undefined

    const remarks: Remark[] = []
    const contextAt = (path: Path): BuildContext => ({
      routeId: id,
      settings,
      runtime: this.#runtime,
      repeats: 0,
      knowsCaller,
      remark: (message, broken = false) => void remarks.push({ path, routeId: id, message, broken }),
    })
    const knowsCaller =
      settings.security !== false ||
      this.#runsOwnCode([...given.predicates, ...settings.defaultFilters, ...given.filters])
    const written = withoutCredentials(given.uri.trim())
    if (written !== given.uri.trim())
      contextAt([...at, 'uri']).remark('the credentials in its URI are not sent, as in Spring')
    const uriSchema = parsed(text, (each) => parseRouteUri(each, settings.balancedSchemes), 'is not usable')
    const [uri] = attempt([...at, 'uri'], () => parseOptions(uriSchema, written, 'uri'))
    const [metadata] = attempt([...at, 'metadata'], () => parseOptions(metadataSchema, given.metadata, 'metadata'))
    const predicates = given.predicates.flatMap((definition, index) =>
      attempt([...at, 'predicates', index], () => this.#predicate(definition, contextAt([...at, 'predicates', index]))),
    )
    const names: string[] = []
    const rank = (list: readonly unknown[], path: Path, position: (index: number) => number) =>
      list.flatMap((definition, index) =>
        attempt([...path, index], () => {
          const filter = this.#filter(definition, contextAt([...path, index]), names)
          return { definition, filter, order: filter.order ?? position(index) }
        }),
      )
    const ranked = [
      ...rank(this.globalFilters, ['globalFilters'], () => 0),
      ...rank(settings.defaultFilters, ['gateway', 'default-filters'], (index) => index + 1),
      ...rank(given.filters, [...at, 'filters'], (index) => index + 1),
    ]
    const cachesAll = settings.filter.localResponseCache.enabled && settings.globalFilter.localResponseCache.enabled
    if (cachesAll && !names.includes('LocalResponseCache')) ranked.push(...rank(['LocalResponseCache'], at, () => 0))
    ranked.sort((a, b) => a.order - b.order)
    const filters = ranked.map(({ filter }) => filter)
    const [call] = attempt(at, () => callOptionsOf({ ...settings.httpclient, ...metadata }, filters))
    if (issues.length > 0) throw new ConfigError('gateway routes', issues)

    return {
      id,
      order: given.order,
      metadata: given.metadata,
      uri: uri as RouteUri,
      predicate: allOf(predicates),
      filters: filters.filter(isFilter),
      call,
      cors: metadata?.cors,
      path: at,
      remarks,
      // The query has no effect, and may hold a key.
      written: {
        uri: written.replace(/\?.*/s, ''),
        predicates: given.predicates,
        filters: given.filters,
        combined: ranked,
      },
    }
  }

  /** A plugin's code may say who is calling. */
  #runsOwnCode(definitions: readonly unknown[]): boolean {
    const { predicates = {}, filters = {} } = this.#runtime.extensions
    const isOwn = (definition: unknown) => {
      const name = typeof definition === 'string' ? parseShortcut(definition).name : (definition as Named | null)?.name
      return typeof definition === 'function' || !name || Object.hasOwn({ ...predicates, ...filters }, name)
    }
    return this.globalFilters.length > 0 || definitions.some(isOwn)
  }

  #predicate(definition: unknown, context: BuildContext): Predicate {
    if (typeof definition === 'function') return ownPredicate(definition as GatewayPredicate)
    const inner = (each: unknown) => {
      const made = this.#predicate(each, context)
      if (made.share) throw new Error('cannot have Weight inside and, or or not')
      return made
    }
    if (isRecord(definition) && Object.keys(definition).length === 1) {
      if (Array.isArray(definition.and)) return allOf(definition.and.map(inner))
      if (Array.isArray(definition.or)) return anyOf(definition.or.map(inner))
      if ('not' in definition) return not(inner(definition.not))
    }
    return create('predicate', this.predicates, toNamed(definition), context)
  }

  /** `names` are those of the route's filters so far, and this adds to them. */
  #filter(definition: unknown, context: BuildContext, names: string[]): RouteFilter {
    if (isFilter(definition)) return definition
    const named = toNamed(definition)
    const repeats = names.filter((name) => name === named.name).length
    names.push(named.name)
    return create('filter', this.filters, named, { ...context, repeats })
  }
}

/** `id=uri,Predicate=value,…`, which is how Spring takes a route as text. */
function fromOneLine(line: string): object {
  const { name: id, args } = parseShortcut(line)
  const [uri, ...predicates] = Object.values(args)
  return { id, uri, predicates }
}

function create<Made>(
  kind: string,
  factories: ReadonlyMap<string, Factory<Made>>,
  { name, args }: Named,
  context: BuildContext,
): Made {
  const factory = factories.get(name)
  if (!factory && MISSING_FILTERS.includes(name))
    throw new Error(`names ${name}, which needs Spring. A plugin's filter of that name can stand in`)
  if (!factory)
    throw new Error(
      // What does not look like a name may be an argument that has strayed, and so a secret.
      /^[a-z_-]{1,64}(?:\d{1,3}[a-z]{0,32})?$/i.test(name)
        ? `names the unknown ${kind} ${quote(name)}${hintFor(name, factories.keys())}. One of your own needs a plugin`
        : `is not a ${kind} such as Name=a, b. In a list with [ ], put one that has a comma in quotes`,
    )
  try {
    const bound = bindArguments(args, factory.shortcut, (message) => context.remark(`${name}: ${message}`))
    const expression = Object.values(bound).flat().find(isExpression)
    if (expression) throw new Error('expressions are never evaluated; only "#{@name}" is looked up')
    return factory.create(bound, context)
  } catch (error) {
    const describe = ({ path, message }: ConfigIssue) => `${formatPath(path)} ${message}`.trim()
    const why = error instanceof ConfigError ? error.issues.map(describe).join('; ') : messageOf(error)
    throw new Error(`cannot use ${name}: ${why}`)
  }
}

const isExpression = (value: unknown) => typeof value === 'string' && /^#\{(?!\s*@[\w-]+\s*\}$).*\}$/s.test(value)

function ownPredicate(test: GatewayPredicate): Predicate {
  if (typeof test !== 'function') throw new TypeError('its create() must return a function')
  return { test }
}

function ownFilter(made: GatewayFilter): RouteFilter {
  if (!isFilter(made)) throw new TypeError('its create() must return { pre, post, onError }')
  return made
}

/** Frozen, so that the engine works it out once. */
function callOptionsOf(
  { connectTimeout, responseTimeout }: Pick<GatewaySettings['httpclient'], 'connectTimeout' | 'responseTimeout'>,
  filters: readonly RouteFilter[],
): CallOptions | undefined {
  const timed = connectTimeout !== undefined || responseTimeout !== undefined
  const layers = [
    ...(timed ? [{ timeout: { connect: connectTimeout, attempt: responseTimeout } }] : []),
    ...filters.flatMap(({ call }) => call ?? []),
  ]
  if (layers.length === 0) return undefined
  return Object.freeze(parseOptions(callOptionsSchema, layers.reduce<CallOptions>(overlay, {}), 'call options'))
}

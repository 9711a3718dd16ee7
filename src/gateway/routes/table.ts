import type { Random } from '../../support/time/clock.js'
import type { Exchange } from '../exchange/exchange.js'
import { hostsOf } from '../predicates/request.js'
import type { Awaitable } from '../types.js'
import type { Route } from './route.js'

/** A tree of path segments. A route hangs where the part of its pattern that can be indexed ends. */
class Branch {
  readonly ranks: number[] = []
  readonly #literal = new Map<string, Branch>()
  #wild: Branch | undefined

  /** `undefined` among `keys` stands for any one segment. */
  add(keys: readonly (string | undefined)[], rank: number): void {
    const [key, ...rest] = keys
    if (keys.length === 0) {
      if (this.ranks.at(-1) !== rank) this.ranks.push(rank)
      return
    }
    const next = (key === undefined ? this.#wild : this.#literal.get(key)) ?? new Branch()
    if (key === undefined) this.#wild = next
    else this.#literal.set(key, next)
    next.add(rest, rank)
  }

  /** Adds the ranks of the routes that could match to `found`, and keeps it in order. */
  gather(segments: readonly string[], depth: number, found: readonly number[]): readonly number[] {
    let all = merge(found, this.ranks)
    const segment = segments[depth]
    if (segment === undefined) return all
    all = this.#literal.get(segment)?.gather(segments, depth + 1, all) ?? all
    return this.#wild?.gather(segments, depth + 1, all) ?? all
  }
}

function merge(a: readonly number[], b: readonly number[]): readonly number[] {
  if (a.length === 0 || b.length === 0) return a.length === 0 ? b : a
  const merged: number[] = []
  for (let i = 0, j = 0; i < a.length || j < b.length; ) {
    const next = Math.min(a[i] ?? Number.POSITIVE_INFINITY, b[j] ?? Number.POSITIVE_INFINITY)
    merged.push(next)
    if (a[i] === next) i++
    if (b[j] === next) j++
  }
  return merged
}

/** The segments up to the first that may span several, or that holds a regex, in which a slash may hide. */
function indexKeys(pattern: string): (string | undefined)[] {
  const segments = pattern.split('/').slice(1)
  const end = segments.findIndex((segment) => /^\*\*$|\{\*|\{[^}]*:/.test(segment))
  return segments.slice(0, end === -1 ? undefined : end).map((segment) => (/[*?{]/.test(segment) ? undefined : segment))
}

const NONE: readonly number[] = []

/** Finds the first route that matches, in Spring's order, and tests only those that the path and host leave possible. */
export class RouteTable {
  /** Lowest order first, and then as declared. */
  readonly routes: readonly Route[]
  readonly #anyHost = new Branch()
  readonly #byHost = new Map<string, Branch>()
  readonly #random: Random
  readonly #ignoreCase: boolean

  constructor(routes: readonly Route[], random: Random, ignoreCase: boolean) {
    this.routes = routes.toSorted((a, b) => a.order - b.order)
    this.#random = random
    this.#ignoreCase = ignoreCase
    for (const [rank, { predicate }] of this.routes.entries()) {
      const roots = predicate.hosts?.map((host) => this.#rootOf(host)) ?? [this.#anyHost]
      const sources = predicate.paths?.map(({ source }) => (ignoreCase ? source.toLowerCase() : source))
      for (const keys of sources?.map(indexKeys) ?? [[]]) for (const root of roots) root.add(keys, rank)
    }
  }

  /** Leaves the route's captures in `exchange.variables`. It gives a promise only if a predicate does, or to weigh. */
  match(exchange: Exchange): Awaitable<Route | undefined> {
    return this.#first(exchange, this.#candidates(exchange), 0)
  }

  /** The routes whose path patterns fit or that have none, whatever their other predicates say. */
  claimants(exchange: Exchange): Route[] {
    const routes = this.#candidates(exchange).map((rank) => this.routes[rank] as Route)
    return routes.filter(({ predicate }) => predicate.paths?.some(({ match }) => match(exchange.segments)) ?? true)
  }

  #candidates(exchange: Exchange): readonly number[] {
    const segments = this.#ignoreCase ? exchange.segments.map((segment) => segment.toLowerCase()) : exchange.segments
    let ranks = this.#anyHost.gather(segments, 0, NONE)
    if (this.#byHost.size === 0) return ranks
    for (const host of hostsOf(exchange)) ranks = this.#byHost.get(host)?.gather(segments, 0, ranks) ?? ranks
    return ranks
  }

  #rootOf(host: string): Branch {
    const root = this.#byHost.get(host) ?? new Branch()
    this.#byHost.set(host, root)
    return root
  }

  #first(exchange: Exchange, ranks: readonly number[], from: number): Awaitable<Route | undefined> {
    for (let index = from; index < ranks.length; index++) {
      const route = this.routes[ranks[index] as number] as Route
      const passed = test(route, exchange)
      if (!passed) continue
      if (!(passed instanceof Promise || route.predicate.share)) return route
      return Promise.resolve(passed).then(async (matches) => {
        const chosen =
          matches && (route.predicate.share ? await this.#weigh(route, exchange, ranks.slice(index + 1)) : route)
        return chosen || this.#first(exchange, ranks, index + 1)
      })
    }
    return undefined
  }

  /** Draws among the routes of the group that match, so a request that suits only some of them still finds one. */
  async #weigh(first: Route, exchange: Exchange, laterRanks: readonly number[]): Promise<Route | undefined> {
    const entrant = (route: Route) => {
      const { variables, span } = exchange
      return { route, weight: route.predicate.share?.weight ?? 0, captures: { variables, span } }
    }
    const entrants = [entrant(first)]
    for (const rank of laterRanks) {
      const route = this.routes[rank] as Route
      if (route.predicate.share?.group === first.predicate.share?.group && (await test(route, exchange)))
        entrants.push(entrant(route))
    }
    let point = this.#random() * entrants.reduce((sum, { weight }) => sum + weight, 0)
    for (const { route, weight, captures } of entrants) {
      point -= weight
      if (point >= 0) continue
      Object.assign(exchange, captures)
      return route
    }
    return undefined
  }
}

function test(route: Route, exchange: Exchange): Awaitable<boolean> {
  exchange.variables = {}
  exchange.span = undefined
  return route.predicate.test(exchange)
}

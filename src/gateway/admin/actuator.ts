// Spring's /actuator/gateway API.

import { isRecord } from '../../support/schema.js'
import { percentDecode } from '../../support/text/percent.js'
import { quote } from '../../support/text/quote.js'
import { GatewayError } from '../errors.js'
import type { RouteLoader } from '../routes/loader.js'
import { MAX_STORED_ROUTES } from '../routes/repository.js'
import { toNamed } from '../routes/route.js'
import { encodeComponent } from '../text/encoding.js'
import { definitionView, describe, routeView } from './display.js'

export interface ActuatorAnswer {
  readonly status: number
  readonly headers?: Record<string, string> | undefined
  readonly body?: unknown
}

type ReadJson = () => Promise<unknown>
type Operation = (id: string, readJson: ReadJson) => ActuatorAnswer | Promise<ActuatorAnswer>

const ok = (body?: unknown): ActuatorAnswer => ({ status: 200, body })
const unordered = (names: Iterable<string>) => ok(Object.fromEntries([...names].map((name) => [name, null])))

/** Functions have no names to tell them apart, so each key has its position. */
const orders = (filters: readonly { readonly definition: unknown; readonly order: number }[]) =>
  ok(
    Object.fromEntries(filters.map(({ definition, order }, index) => [`${index + 1}. ${describe(definition)}`, order])),
  )

/** In full, since Spring reads no shortcut from Redis. `and`, `or` and `not` have no other form. */
const expanded = (list: unknown) =>
  Array.isArray(list) ? list.map((each) => (typeof each === 'string' ? toNamed(each) : each)) : list

export function actuator(
  loader: RouteLoader,
): (method: string, path: string, readJson: ReadJson) => Promise<ActuatorAnswer> {
  const routes = () => loader.current.table.routes
  const routeNamed = (id: string) => {
    const route = routes().find((each) => each.id === id)
    if (!route) throw new GatewayError(404, `No route has the id ${quote(id)}.`)
    return route
  }

  /** All of them are built before any is stored. */
  async function store(definitions: unknown): Promise<void> {
    const hasId = (each: unknown) => isRecord(each) && typeof each.id === 'string' && each.id !== ''
    if (!Array.isArray(definitions) || !definitions.every(hasId))
      throw new GatewayError(400, 'Send a list of routes, each with an id.')
    loader.check(definitions)
    const { repository } = loader
    const ids = new Set([...(await repository.list()), ...definitions].map((each) => Object(each).id))
    if (ids.size > MAX_STORED_ROUTES) throw new GatewayError(400, `At most ${MAX_STORED_ROUTES} routes can be stored.`)
    for (const each of definitions)
      await repository.save(each.id, {
        ...each,
        predicates: expanded(each.predicates),
        filters: expanded(each.filters),
      })
  }

  const operations: Record<string, Record<string, Operation>> = {
    '': {
      GET: () =>
        ok(
          Object.entries(operations).map(([path, methods]) => ({
            href: `/actuator/gateway${path}`,
            methods: Object.keys(methods),
          })),
        ),
    },
    '/routes': {
      GET: () => ok(routes().map(routeView)),
      POST: async (_id, readJson) => ok(await store(await readJson())),
    },
    '/routes/{id}': {
      GET: (id) => ok(routeView(routeNamed(id))),
      async POST(id, readJson) {
        const definition = await readJson()
        if (!isRecord(definition)) throw new GatewayError(400, 'Send a route as a JSON object.')
        await store([{ ...definition, id }])
        return { status: 201, headers: { location: `/routes/${encodeComponent(id)}` } }
      },
      async DELETE(id) {
        if (await loader.repository.remove(id)) return ok()
        throw new GatewayError(404, `No route that was added through this API has the id ${quote(id)}.`)
      },
    },
    '/routes/{id}/combinedfilters': { GET: (id) => orders(routeNamed(id).written.combined) },
    '/routedefinitions': { GET: () => ok(routes().map(definitionView)) },
    '/refresh': { POST: async () => ok(await loader.refresh()) },
    '/globalfilters': {
      GET: () =>
        orders(loader.builder.globalFilters.map((definition) => ({ definition, order: definition.order ?? 0 }))),
    },
    '/routefilters': { GET: () => unordered(loader.builder.filters.keys()) },
    '/routepredicates': { GET: () => unordered(loader.builder.predicates.keys()) },
  }

  return async (method, path, readJson) => {
    const id = /^\/routes\/([^/]+)/.exec(path)?.[1]
    const methods = operations[id === undefined ? path : `/routes/{id}${path.slice(`/routes/${id}`.length)}`]
    const operation = methods?.[method === 'HEAD' ? 'GET' : method]
    if (operation) return operation(percentDecode(id ?? ''), readJson)
    if (!methods) throw new GatewayError(404)
    return { status: 405, headers: { allow: Object.keys(methods).join(', ') } }
  }
}

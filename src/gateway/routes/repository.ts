// Where the routes that are added through the actuator are kept.
import { quote } from '../../support/text/quote.js'
import type { Redis } from '../stores/redis.js'
import { keysWith } from '../stores/redis-keys.js'

export interface RouteRepository {
  list(): Promise<unknown[]>
  save(id: string, definition: object): Promise<void>
  /** Whether there was one. */
  remove(id: string): Promise<boolean>
}

export const MAX_STORED_ROUTES = 10_000

export function memoryRepository(): RouteRepository {
  const routes = new Map<string, object>()
  return {
    list: async () => [...routes.values()],
    save: async (id, definition) => void routes.set(id, definition),
    remove: async (id) => routes.delete(id),
  }
}

/** Spring's own layout, so both kinds of gateway can read the same routes. */
const KEY_PREFIX = 'routedefinition_'

export function redisRepository(redis: Redis): RouteRepository {
  return {
    async list() {
      const found = await redis.run((client) => keysWith(client, KEY_PREFIX, MAX_STORED_ROUTES))
      if (found.size > MAX_STORED_ROUTES) throw new Error(`Redis holds more than ${MAX_STORED_ROUTES} routes.`)
      // Redis has no order of its own, and every gateway must break ties alike.
      const keys = [...found].sort()
      const values = await redis.run((client) => Promise.all(keys.map((key) => client.get(key))))
      return values.flatMap((json, index) => (json === null ? [] : [parseStored(keys[index] as string, json)]))
    },
    async save(id, definition) {
      await redis.run((client) => client.set(KEY_PREFIX + id, JSON.stringify(definition)))
    },
    remove: async (id) => (await redis.run((client) => client.del(KEY_PREFIX + id))) > 0,
  }
}

function parseStored(key: string, json: string): unknown {
  try {
    return JSON.parse(json.replace(/^\uFEFF/, ''))
  } catch {
    throw new Error(`The Redis key ${quote(key)} does not hold JSON.`)
  }
}

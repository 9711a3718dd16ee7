import { randomUUID } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { Clock } from '../../support/time/clock.js'
import type { Redis } from './redis.js'

/** Text by key, each kept until it has been unused for `lifetime`. */
export interface SessionStore {
  /** With `lifetime`, this counts as a use. */
  get(key: string, lifetime?: number): Promise<string | undefined>
  set(key: string, value: string, lifetime: number): Promise<void>
  /** Does nothing if the session has ended meanwhile. */
  replace(key: string, value: string): Promise<void>
  delete(key: string): Promise<void>
  /** Keeps others out for at most `limit`. Gives the way to unlock, or `undefined` if one of them has it. */
  lock(key: string, limit: number): Promise<(() => Promise<unknown>) | undefined>
}

const MAX_CHARACTERS = 64 * 1024 * 1024

/** `onFull` hears of each live session that had to make room. */
export function memorySessions(max: number, clock: Clock, onFull: () => void): SessionStore {
  const sessions = new LRUCache<string, { value: string; endsAt: number }>({
    max,
    maxSize: MAX_CHARACTERS,
    sizeCalculation: ({ value }) => value.length,
    dispose: ({ endsAt }, _key, reason) => reason === 'evict' && endsAt > clock.now() && onFull(),
  })
  const locked = new Set<string>()
  return {
    async get(key, lifetime) {
      const found = sessions.get(key)
      if (!found || found.endsAt <= clock.now()) return void sessions.delete(key)
      if (lifetime) found.endsAt = clock.now() + lifetime
      return found.value
    },
    set: async (key, value, lifetime) => void sessions.set(key, { value, endsAt: clock.now() + lifetime }),
    async replace(key, value) {
      const found = sessions.get(key)
      if (found) sessions.set(key, { ...found, value })
    },
    delete: async (key) => void sessions.delete(key),
    lock: async (key) => (locked.has(key) ? undefined : locked.add(key) && (async () => locked.delete(key))),
  }
}

const GET = `if ARGV[1] ~= '0' then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end return redis.call('GET', KEYS[1])`
const SET = `redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])`
// A Cluster's client may send a command twice, and must not find itself locked out.
const LOCK = `redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2]) return redis.call('GET', KEYS[1]) == ARGV[1]`
const REPLACE = `local left = redis.call('PTTL', KEYS[1]) if left > 0 then redis.call('SET', KEYS[1], ARGV[1], 'PX', left) end`
const UNLOCK = `if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end`

export function redisSessions(redis: Redis): SessionStore {
  const run = (script: string, key: string, ...args: (string | number)[]) =>
    redis.run((client) => client.eval(script, 1, `evenkeel:session:${key}`, ...args))
  return {
    get: async (key, lifetime = 0) => ((await run(GET, key, Math.ceil(lifetime))) as string | null) ?? undefined,
    set: async (key, value, lifetime) => void (await run(SET, key, value, Math.ceil(lifetime))),
    replace: async (key, value) => void (await run(REPLACE, key, value)),
    delete: async (key) => void (await redis.run((client) => client.del(`evenkeel:session:${key}`))),
    async lock(key, limit) {
      const holder = randomUUID()
      return (await run(LOCK, `${key}:lock`, holder, limit)) ? () => run(UNLOCK, `${key}:lock`, holder) : undefined
    },
  }
}

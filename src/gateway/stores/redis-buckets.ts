import type { Limit, Withdrawal } from './bucket.js'
import type { Redis } from './redis.js'

// Spring's keys, and like Spring it counts whole seconds of Redis's clock, so both kinds of gateway can share a bucket.
const SCRIPT = `
local rate, capacity, cost, lifetime = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4]
local now = tonumber(redis.call('TIME')[1])
local stored = redis.call('MGET', KEYS[1], KEYS[2])
local tokens = capacity
if stored[1] and stored[2] then
  tokens = math.min(capacity, tonumber(stored[1]) + math.max(0, now - tonumber(stored[2])) * rate)
end
local allowed = 0
if tokens + 1e-9 >= cost then
  allowed, tokens = 1, math.max(0, tokens - cost)
end
redis.call('SET', KEYS[1], tokens, 'EX', lifetime)
redis.call('SET', KEYS[2], now, 'EX', lifetime)
return { allowed, tostring(tokens) }`

export async function takeFromRedis(redis: Redis, key: string, { rate, capacity, cost }: Limit): Promise<Withdrawal> {
  const prefix = `request_rate_limiter.{${key}}`
  const lifetime = Math.max(1, Math.floor((2 * capacity) / rate))
  const [allowed, tokens] = (await redis.run((client) =>
    client.eval(SCRIPT, 2, `${prefix}.tokens`, `${prefix}.timestamp`, rate, capacity, cost, lifetime),
  )) as [number, string]
  return { allowed: allowed === 1, tokens: Number(tokens) }
}

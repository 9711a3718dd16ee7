import { readFileSync } from 'node:fs'
import { scenes as bursts } from './groups/bursts.mjs'
import { scenes as capacity } from './groups/capacity.mjs'
import { scenes as deadlines } from './groups/deadlines.mjs'
import { scenes as dialogue } from './groups/dialogue.mjs'
import { scenes as fewCalls } from './groups/few-calls.mjs'
import { scenes as published } from './groups/finagle-tower-prequal.mjs'
import { scenes as guardAndBulkhead } from './groups/guard-and-bulkhead.mjs'
import { scenes as limitsAndChains } from './groups/limits-and-chains.mjs'
import { scenes as unseen } from './groups/unseen.mjs'
import { scenes as wideTimes } from './groups/wide-times.mjs'

export { play } from './play.mjs'

const limits = JSON.parse(readFileSync(new URL('limits.json', import.meta.url), 'utf8'))
const groups = [
  dialogue,
  published,
  fewCalls,
  wideTimes,
  bursts,
  capacity,
  limitsAndChains,
  guardAndBulkhead,
  unseen,
  deadlines,
]

/** `limits` are the most that each figure may be, on seed 1 and at pace 1. */
export const scenes = groups.flat().map((scene) => ({ ...scene, limits: limits[scene.name] }))

/** No breaker, score, hedge or bulkhead. Retries stay. */
export const PLAIN_TURNS = { circuitBreaker: false, bulkhead: false, strategy: 'round-robin' }

/** The limits that say "no worse than plain turns". The margins are for chance, as the two runs draw differently. */
export const noWorseThan = (plain) => ({ 'failed %': 1.1 * plain['failed %'] + 0.5, p99: 1.5 * plain.p99 + 50 })

/** Names each figure that is over its limit. */
export const misses = (figures, most) =>
  Object.entries(most)
    .filter(([name, limit]) => figures[name] > limit)
    .map(([name, limit]) => `${name} ${figures[name]} (at most ${Number(limit.toFixed(2))})`)

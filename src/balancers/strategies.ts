import { consistentHash } from './consistent-hash.js'
import { leastRequest } from './least-request.js'
import { peakEwma } from './peak-ewma.js'
import { uniformRandom } from './random.js'
import { roundRobin } from './round-robin.js'
import { weighted } from './weighted.js'
import { weightedRandom } from './weighted-random.js'

export const STRATEGIES = {
  'round-robin': roundRobin,
  random: uniformRandom,
  weighted,
  'weighted-random': weightedRandom,
  'least-request': leastRequest,
  'peak-ewma': peakEwma,
  'consistent-hash': consistentHash,
} as const

export type StrategyName = keyof typeof STRATEGIES

export const STRATEGY_NAMES = Object.keys(STRATEGIES) as readonly StrategyName[]

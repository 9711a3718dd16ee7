import { type Clock, type Random, systemClock } from '../support/time/clock.js'
import { createLog, type Log, type Logger } from './logger.js'

/** What the code takes from the outside world, so that tests can replace it. */
export interface Environment {
  readonly clock: Clock
  readonly random: Random
  readonly log: Log
}

export function createEnvironment(given: { clock?: Clock; random?: Random; logger?: Logger } = {}): Environment {
  return { clock: given.clock ?? systemClock, random: given.random ?? Math.random, log: createLog(given.logger) }
}

import { pause } from '../../discovery/with-deadline.js'
import type { Clock } from '../../support/time/clock.js'
import { textOf } from '../adapter/answers.js'
import type { ConsulAgent, ConsulAnswer, ConsulRequest } from './agent.js'

/** Two requests may follow each other at once, so that a lone change is never delayed. After that, ten a second. */
const BURST = 2
const REFILL = 100
/** Consul adds up to a sixteenth to the wait. */
const WAIT_WITH_JITTER = 17 / 16

/** Yields the current answer, and then another whenever it may have changed or `wait` has passed. */
export async function* blockingQuery(
  agent: Pick<ConsulAgent, 'request'>,
  {
    path,
    query,
    signal,
    mayBeMissing,
  }: Pick<ConsulRequest, 'path' | 'query' | 'signal'> & { readonly mayBeMissing?: boolean },
  wait: number,
  clock: Clock,
): AsyncGenerator<ConsulAnswer> {
  // A token bucket, kept as the time at which it will be full again.
  let fullAt = clock.now()
  let index = 0n
  for (;;) {
    const delay = fullAt - clock.now() - (BURST - 1) * REFILL
    if (delay > 0) await pause(clock, delay, signal)
    fullAt = Math.max(fullAt, clock.now()) + REFILL

    const blocks = index > 0n
    const answer = await agent.request({
      method: 'GET',
      path,
      query: blocks ? { ...query, index: String(index), wait: goDuration(wait) } : query,
      blocksFor: blocks ? wait * WAIT_WITH_JITTER : 0,
      signal,
    })
    if (!mayBeMissing || answer.status !== 404) textOf('Consul', answer)
    index = nextIndex(index, String(answer.headers['x-consul-index']))
    yield answer
  }
}

export const goDuration = (milliseconds: number) => `${Math.ceil(milliseconds)}ms`

function nextIndex(previous: bigint, header: string): bigint {
  if (!/^\d{1,20}$/.test(header)) throw new Error("the answer has no X-Consul-Index; check that the url is Consul's")
  // An index of 0 would never block. One that has fallen means new state, which is read from the start.
  const index = BigInt(header) || 1n
  return index < previous ? 0n : index
}

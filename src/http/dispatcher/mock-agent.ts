// A test may make undici's MockAgent the global dispatcher to turn the network off, and our own pools must not get past it.
import type { Dispatcher, MockAgent } from 'undici'
import type { Dispatch } from '../transport/transport.js'
import { usersDispatcher } from './install.js'

type OriginMatcher = string | RegExp | ((origin: string) => boolean)

export interface GlobalMock {
  readonly dispatch: Dispatch
  /** Whether the test has set up replies for this origin. */
  answersFor(origin: string): boolean
}

/** A reply is pending only until its first use, though it may be given again. */
const seen = new WeakMap<MockAgent, Set<OriginMatcher>>()

export function globalMock(): GlobalMock | undefined {
  const dispatcher = usersDispatcher(0)
  // undici 8 leaves only a wrapper in the older slot.
  const agent = asMock(dispatcher) ?? asMock(usersDispatcher(1))
  if (!agent || !dispatcher) return undefined
  return {
    dispatch: (options, handler) => dispatcher.dispatch(options, handler),
    answersFor(origin) {
      const origins = seen.get(agent) ?? new Set()
      seen.set(agent, origins)
      for (const reply of agent.pendingInterceptors()) origins.add(reply.origin)
      return [...origins].some((each) => matches(each, origin))
    },
  }
}

function asMock(dispatcher: Dispatcher | undefined): MockAgent | undefined {
  return (dispatcher as { isMockActive?: boolean } | undefined)?.isMockActive ? (dispatcher as MockAgent) : undefined
}

function matches(matcher: OriginMatcher, origin: string): boolean {
  if (typeof matcher === 'function') return matcher(origin)
  return typeof matcher === 'string' ? matcher === origin : matcher.test(origin)
}

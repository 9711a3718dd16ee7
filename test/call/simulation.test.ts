// Drives the real engine through random histories on a virtual clock. The network is a fake dispatch function, as no
// real one could run thousands of histories of faults in seconds.

import { describe, expect, it } from 'vitest'
import { STRATEGY_NAMES } from '../../src/balancers/strategies.js'
import { createLoadBalancer, staticDiscovery } from '../../src/index.js'
import { refused } from '../support/faults.js'
import { seededRandom } from '../support/random.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const BATCHES = 10
const HISTORIES_PER_BATCH = 300
const FAULTS = ['refuse', 'blackhole', 'reset', 'hang', 'busy', 'error', 'slow', 'cut']
const LANES = ['prod', 'gray']
const PORTS = [1, 2, 3, 4, 5, 6]
const laneAt = (port) => LANES[port % 2]

function randomService({ pick, chance }, hooks) {
  const asynchronous = () => ({ choose: async (instances) => pick(instances) })
  return {
    hooks,
    canary: {
      rules: [{ when: { headers: { lane: 'gray' } }, to: { lane: 'gray' }, fallback: false }],
      default: { lane: 'prod' },
    },
    strategy: pick([...STRATEGY_NAMES, asynchronous]),
    timeout: { attempt: pick([100, 400]), total: pick([false, 150, 600]) },
    retry: chance(0.9) && {
      maxAttempts: pick([2, 3, 5]),
      backoff: chance(0.5) && {},
      budget: { burst: pick([1, 100]) },
    },
    circuitBreaker: chance(0.9) && {
      consecutiveFailures: pick([1, 3]),
      trials: pick([1, 2]),
      ejectionTime: 200,
      maxEjectionTime: 2000,
      failFast: chance(0.3),
    },
    hedge: chance(0.4) && { delay: pick([5, 50]) },
    bulkhead: chance(0.4) && {
      maxConcurrent: pick([2, 6]),
      maxConcurrentPerInstance: pick([1, 3]),
      maxQueue: pick([0, 5]),
      queueTimeout: 300,
    },
    slowStart: chance(0.2) && { window: 500 },
    fallback: chance(0.2) && (async () => undefined),
  }
}

/** Behaves as undici does towards a handler, with each port's fault of the moment. */
function fakeNetwork(clock, faults, arrivals) {
  return ({ origin, headers, method }, handler) => {
    const port = Number(origin.split(':')[2])
    const fault = faults.get(port)
    let open = true
    const fail = (error) => open && !(open = false) && handler.onError(error)
    const later = (delay, step) => clock.after(delay, () => open && step())
    const answer = (status) => {
      handler.onHeaders(status, [], () => {}, '')
      if (open) handler.onData(Buffer.from('x'))
      later(3, () => (fault === 'cut' ? fail(new Error('cut')) : !(open = false) && handler.onComplete([])))
    }
    if (fault === 'blackhole') return
    later(1, () => {
      if (fault === 'refuse') return fail(refused())
      handler.onConnect(fail)
      if (!open) return
      arrivals.push({ port, method, id: headers.id, lane: headers.lane, at: clock.now() })
      if (fault === 'reset') later(2, () => fail(new Error('reset')))
      else if (fault !== 'hang')
        later(fault === 'slow' ? 120 : 10, () => answer({ busy: 503, error: 500 }[fault] ?? 200))
    })
  }
}

async function runHistory(seed) {
  const random = seededRandom(seed)
  const dice = { pick: (items) => items[Math.floor(random() * items.length)], chance: (odds) => random() < odds }
  const { pick, chance } = dice
  const clock = virtualClock()
  const [faults, arrivals, reports, calls] = [new Map(), [], new Map(), []]

  const record =
    (step) =>
    ({ request, attempt }) => {
      const key = `${request.header('id')}#${attempt}`
      reports.set(key, [...(reports.get(key) ?? []), step])
    }
  const hooks = { onStart: record('start'), onChosen: record('chosen'), onComplete: record('complete') }
  const discovery = staticDiscovery()
  const list = (ports) =>
    discovery.set(
      'orders',
      ports.map((port) => ({
        host: '127.0.0.1',
        port,
        metadata: { lane: laneAt(port), zone: port > 4 ? 'far' : 'near' },
      })),
    )
  list(PORTS)
  const lb = createLoadBalancer({
    discovery,
    clock,
    random,
    zone: 'near',
    services: { orders: randomService(dice, hooks) },
  })
  const dispatch = lb.interceptor(fakeNetwork(clock, faults, arrivals))

  const call = (method, lane, path) => {
    const made = { id: String(calls.length), endings: 0 }
    calls.push(made)
    const end = () => void made.endings++
    const handler = {
      onConnect: (abort) => (made.abort = abort),
      onHeaders: () => true,
      onData: () => true,
      onComplete: end,
      onError: end,
    }
    dispatch(
      { origin: 'http://orders', method, path, headers: { id: made.id, lane }, evenkeel: { hashKey: made.id } },
      handler,
    )
  }
  const abortOne = () => {
    const made = pick(calls.slice(-5))
    made?.abort(new Error('aborted'))
    if (made) made.abortedAfter ??= arrivals.length
  }
  const steps = [
    ...Array(8).fill(() => call(pick(['GET', 'GET', 'POST']), pick(LANES), pick(['/a', '/b']))),
    ...Array(3).fill(() => clock.advance(pick([0, 1, 5, 30, 200]))),
    ...Array(2).fill(() => faults.set(pick(PORTS), pick(FAULTS))),
    () => faults.delete(pick(PORTS)),
    () => list(PORTS.filter(() => chance(0.7))),
    () => chance(0.3) && lb.update({ services: { orders: randomService(dice, hooks) } }),
    abortOne,
  ]
  for (let step = 0; step < 80; step++) await pick(steps)()

  faults.clear()
  list(PORTS)
  await clock.advance(120_000)
  const duringFaults = arrivals.length
  const used = () => new Set(arrivals.slice(duringFaults).map(({ port, lane }) => `${lane} ${port}`))
  const nearPorts = PORTS.filter((port) => port <= 4).map((port) => `${laneAt(port)} ${port}`)
  for (let round = 0; round < 200 && !nearPorts.every((port) => used().has(port)); round++) {
    for (const lane of LANES) call('GET', lane, '/a')
    await clock.advance(1000)
  }
  const [service] = lb.snapshot().services
  await lb.close()
  return {
    arrivals,
    reports,
    calls,
    service,
    unused: nearPorts.filter((port) => !used().has(port)),
    timers: clock.pending().length,
  }
}

function violations({ arrivals, reports, calls, service, unused, timers }) {
  const posts = arrivals.filter(({ method }) => method === 'POST').map(({ id }) => id)
  const checks = {
    'a lane was crossed': arrivals.some(({ port, lane }) => lane !== laneAt(port)),
    'an unrepeatable request was sent twice': new Set(posts).size !== posts.length,
    'a request was sent after its abort': arrivals.some(({ id }, index) => index >= calls[id].abortedAfter),
    'an attempt was not reported once': [...reports.values()].some(
      (story) => !/^start,(chosen,)?complete$/.test(String(story)),
    ),
    'an arrival was not reported':
      arrivals.length > [...reports.values()].filter((story) => story.includes('chosen')).length,
    'a call did not end once': calls.some(({ endings }) => endings !== 1),
    'in-flight counts did not return to zero':
      [service, ...service.instances].some(({ inFlight }) => inFlight !== 0) || service.queued !== 0,
    'a recovered instance was not used again': unused.length > 0,
    'a timer outlived close()': timers > 0,
  }
  return Object.keys(checks).filter((name) => checks[name])
}

describe(`${BATCHES * HISTORIES_PER_BATCH} random histories`, () => {
  it.each([...Array(BATCHES).keys()])('batch %i holds every invariant', async (batch) => {
    let repeats = 0
    for (let seed = batch * HISTORIES_PER_BATCH; seed < (batch + 1) * HISTORIES_PER_BATCH; seed++) {
      const history = await runHistory(seed)
      expect(violations(history), `seed ${seed}`).toEqual([])
      repeats += history.arrivals.length - new Set(history.arrivals.map(({ id }) => id)).size
    }
    // The histories must reach the paths that the invariants guard.
    expect(repeats).toBeGreaterThan(HISTORIES_PER_BATCH)
  })
})

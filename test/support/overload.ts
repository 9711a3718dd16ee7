// Plays balancers that share three instances, in virtual time, through the real engine. An instance is a fake with some
// workers and a queue, and it does the work of a call whose caller has left.
import { createLoadBalancer, staticDiscovery } from '../../src/index.js'
import { seededRandom } from './random.js'
import { fleet } from './scene.js'
import { virtualClock } from './virtual-clock.mjs'

export const CAPACITY = 400

/**
 * `load(time)` and `capacity(time)` are in units of `CAPACITY`. `extra({ path, time, random })` is time that a call takes
 * without a worker. With `maxQueue`, an instance refuses more with a 503. Gives the calls, each with its outcome.
 */
export async function overload({
  balancers = 1,
  load,
  capacity = (_time) => 1,
  workers = 4,
  steady = false,
  maxQueue = Number.POSITIVE_INFINITY,
  pathOf = (_random) => '/items',
  extra = (_call) => 0,
  service = {},
  patience = undefined,
  duration = 30_000,
  seed = 1,
}) {
  const [clock, random] = [virtualClock(), seededRandom(seed)]
  const defaults = { timeout: { total: '1s' }, bulkhead: { adaptive: true }, ...service }
  const all = Array.from({ length: balancers }, (_, index) =>
    createLoadBalancer({
      discovery: staticDiscovery({ orders: fleet(3) }),
      clock,
      random: seededRandom(seed * 1000 + index),
      defaults,
    }),
  )
  const exponential = () => -Math.log(1 - random())
  const servers = [0, 1, 2].map(() => ({ busy: 0, queue: [] }))
  const work = (server) => {
    if (server.busy === workers || server.queue.length === 0) return
    const done = server.queue.shift()
    server.busy++
    clock.after(((steady ? 1 : exponential()) * 3000 * workers) / (CAPACITY * capacity(clock.now())), () => {
      server.busy--
      done()
      work(server)
    })
  }
  const calls = []
  const callOnce = () => {
    const call = { time: clock.now(), path: pathOf(random), outcome: 'pending', latency: 0, sentAfter: undefined }
    const serve = ({ instanceId }) =>
      new Promise((resolve, reject) => {
        const server = servers[instanceId]
        call.sentAfter = clock.now() - call.time
        if (server.queue.length >= maxQueue)
          return clock.after(1, () => reject(Object.assign(new Error('shed'), { status: 503 })))
        server.queue.push(() => clock.after(extra({ ...call, random }), resolve))
        work(server)
      })
    const caller = patience && new AbortController()
    if (caller) clock.after(patience, () => caller.abort({ code: 'LEFT' }))
    const end = (outcome) => Object.assign(call, { outcome, latency: clock.now() - call.time })
    calls.push(call)
    all[Math.floor(random() * balancers)]
      .execute('orders', serve, { method: 'GET', path: call.path, signal: caller?.signal })
      .then(
        () => end('answered'),
        (error) => end(error.code ?? 'shed'),
      )
  }
  const arrive = () => {
    if (clock.now() >= duration) return
    callOnce()
    clock.after((exponential() * 1000) / (CAPACITY * load(clock.now())), arrive)
  }
  arrive()
  await clock.advance(duration)
  const [snapshot] = all[0].snapshot().services
  while (calls.some(({ outcome }) => outcome === 'pending')) await clock.advance(1000)
  await Promise.all(all.map((lb) => lb.close()))

  const within = (from, to) => calls.filter(({ time }) => time >= from && time < to)
  return {
    calls,
    snapshot,
    /** Calls answered in time, in units of `CAPACITY`. */
    goodput: (from = 0, to = duration) =>
      (within(from, to).filter(({ outcome }) => outcome === 'answered').length * 1000) / (CAPACITY * (to - from)),
    shareOf: (wanted, from = 0, to = duration) =>
      within(from, to).filter(({ outcome }) => outcome === wanted).length / within(from, to).length,
  }
}

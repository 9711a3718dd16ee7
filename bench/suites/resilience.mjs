import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { REPLY, startBackends } from '../support/backends.mjs'
import { describeFleet } from '../support/fleet.mjs'
import { drive, interleave, median, quantile, ratio } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

/** One run of a fresh balancer, so that it has to learn the backends' faults within the run. */
async function trial(backends, orders, load) {
  const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: backends.urls }), services: { orders } })
  await backends.takeCounts()
  const result = await drive(async () => {
    const { statusCode, body } = await lb.dispatcher.request({ origin: 'http://orders', path: '/items', method: 'GET' })
    if ((await body.text()) !== REPLY || statusCode !== 200) throw new Error(`status ${statusCode}`)
  }, load)
  await lb.close()
  return { ...result, p99: quantile(result.latencies, 0.99), counts: await backends.takeCounts() }
}

const pluck = (runs, read) =>
  Object.fromEntries(Object.entries(runs).map(([name, results]) => [name, results.map(read)]))
const sum = (values) => values.reduce((total, value) => total + value)

async function compare(behaviours, contenders, load, rounds) {
  const backends = await startBackends(behaviours)
  const entries = Object.entries(contenders).map(([name, orders]) => [name, () => trial(backends, orders, load)])
  return interleave(Object.fromEntries(entries), { rounds, warmups: 0 }).finally(backends.stop)
}

async function keysMoved() {
  const discovery = staticDiscovery({ orders: describeFleet(100) })
  const lb = createLoadBalancer({ discovery, defaults: { strategy: 'consistent-hash' } })
  const owners = () =>
    Promise.all(Array.from({ length: 50_000 }, (_, key) => lb.choose('orders', { hashKey: `key-${key}` })))
  const before = await owners()
  const shares = []
  for (const gone of [0, 25, 50, 75, 99]) {
    discovery.set('orders', describeFleet(100).toSpliced(gone, 1))
    shares.push((await owners()).filter(({ port }, key) => port !== before[key].port).length / 500)
  }
  return shares
}

export async function run({ quick }) {
  const count = quick ? 300 : 3000
  const rounds = quick ? 1 : 3

  const oneSlow = [{ delay: 200 }, ...Array(9).fill({ delay: 10 })]
  const slow = pluck(
    await compare(
      oneSlow,
      { 'round-robin': {}, 'peak-ewma': { strategy: 'peak-ewma' } },
      { count, concurrency: 16 },
      rounds,
    ),
    (run) => run.p99,
  )
  table('One of ten instances 20× slower, 16 callers: p99 (ms)', slow)
  target('peak-ewma against round robin', ratio(slow['peak-ewma'], slow['round-robin']), { atMost: 0.2 })

  const stalling = Array(5).fill({ delay: 5, stall: { share: 0.02, delay: 200 } })
  const stalls = await compare(
    stalling,
    { plain: {}, hedged: { hedge: true } },
    { count: count * 2, concurrency: 16 },
    rounds,
  )
  const tails = pluck(stalls, (run) => run.p99)
  table('2% of replies stall for 200 ms, 16 callers: p99 (ms)', tails)
  target('times lower with hedging', ratio(tails.plain, tails.hedged), { atLeast: 3 })
  target('extra requests (%)', median(stalls.hedged.map(({ counts }) => (100 * sum(counts)) / (count * 2) - 100)), {
    atMost: 5,
  })

  const errors = pluck(
    await compare([{ status: 500 }, {}, {}], { defaults: {} }, { count, concurrency: 32 }, rounds),
    (run) => run.failed,
  )
  table(`One of three answers 500, 32 callers: failed calls of ${count}`, errors)
  target('failed calls in the worst run (%)', (100 * Math.max(...errors.defaults)) / count, { atMost: 1 })

  const hung = await compare(
    [{ hang: true }, { delay: 2 }, { delay: 2 }],
    { '1 s attempts': { timeout: { attempt: '1s' } } },
    { count, concurrency: 32 },
    rounds,
  )
  table(
    `One of three accepts and never answers, 32 callers: calls of ${count} that it got`,
    pluck(hung, (run) => run.counts[0]),
  )
  target('failed calls', sum(hung['1 s attempts'].map(({ failed }) => failed)), { atMost: 0 })

  const moved = await keysMoved()
  table('One of 100 instances removed: keys moved (%)', { 'consistent-hash': moved })
  target('keys moved at worst (%)', Math.max(...moved), { atMost: 2 })
}

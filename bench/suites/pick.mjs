import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { BalancedPool } from 'undici'
import { kGetDispatcher } from 'undici/lib/dispatcher/pool-base.js'
import { describeFleet, FLEET_OPTIONS } from '../support/fleet.mjs'
import { interleave, ratio } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'
import { startSpringPicker } from '../support/spring-picker.mjs'

const REQUESTS = [{ headers: { gray: 'false' } }, { headers: { gray: 'true' } }]

/** `await lb.choose()`, on alternating lanes, with one instance ejected so that the health stage has work to do. */
async function evenkeel(size, picks) {
  const defaults = { ...FLEET_OPTIONS.defaults, circuitBreaker: { consecutiveFailures: 1, ejectionTime: '1h' } }
  const lb = createLoadBalancer({
    ...FLEET_OPTIONS,
    defaults,
    discovery: staticDiscovery({ orders: describeFleet(size) }),
  })
  const ejected = await lb.execute('orders', (instance) => Promise.reject(instance)).catch((instance) => instance)
  return async () => {
    let wrong = 0
    const start = performance.now()
    for (let pick = 0; pick < picks; pick++) if ((await lb.choose('orders', REQUESTS[pick & 1])) === ejected) wrong++
    const cost = ((performance.now() - start) * 1e6) / picks
    const { metadata } = await lb.choose('orders', REQUESTS[1])
    if (wrong > 0 || metadata.version !== 'v2' || metadata.zone !== 'dc0') throw new Error('a pick was wrong')
    return cost
  }
}

/** The pick alone: no filter, and no promise. */
function balancedPool(size, picks) {
  const pool = new BalancedPool(describeFleet(size).map(({ host, port }) => `http://${host}:${port}`))
  return () => {
    const start = performance.now()
    for (let pick = 0; pick < picks; pick++) if (!pool[kGetDispatcher]()) throw new Error('no pick')
    return ((performance.now() - start) * 1e6) / picks
  }
}

export async function run({ all, quick }) {
  const picks = quick ? 20_000 : 1_000_000
  const spring = all ? await startSpringPicker(1000, quick) : undefined
  const costs = await interleave(
    {
      'evenkeel, 10': await evenkeel(10, picks),
      'evenkeel, 1,000': await evenkeel(1000, picks),
      'evenkeel, 10,000': await evenkeel(10_000, picks),
      'BalancedPool, 1,000': balancedPool(1000, picks / 25),
      ...(spring && { 'Spring Cloud LoadBalancer, 1,000': spring.measure }),
    },
    { rounds: quick ? 2 : 11, warmups: 2 },
  ).finally(() => spring?.stop())
  const ours = costs['evenkeel, 1,000']
  table('One pick through canary + zone + health, by number of instances (ns)', costs)
  target('10,000 instances against 10', ratio(costs['evenkeel, 10,000'], costs['evenkeel, 10']), { atMost: 2 })
  target('times faster than BalancedPool', ratio(costs['BalancedPool, 1,000'], ours), { atLeast: 20 })
  if (spring)
    target('times faster than Spring', ratio(costs['Spring Cloud LoadBalancer, 1,000'], ours), { atLeast: 50 })
}

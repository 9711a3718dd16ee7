// It reaches inside both packages, since neither has a public, synchronous pick.
import { BalancedPool } from 'undici'
import { kGetDispatcher } from 'undici/lib/dispatcher/pool-base.js'
import { internalsOf } from '../../build/http/internals.js'
import { createLoadBalancer, staticDiscovery } from '../../build/index.js'
import { describeFleet, FLEET_OPTIONS } from '../support/fleet.mjs'
import { interleave, ratio } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'
import { startSpringPicker } from '../support/spring-picker.mjs'

const REQUESTS = [{ headers: { gray: 'false' } }, { headers: { gray: 'true' } }]

/** Alternating lanes, with one instance ejected so that the health stage has work to do. */
async function evenkeel(size, picks, pickMany) {
  const defaults = { ...FLEET_OPTIONS.defaults, circuitBreaker: { consecutiveFailures: 1, ejectionTime: '1h' } }
  const lb = createLoadBalancer({
    ...FLEET_OPTIONS,
    defaults,
    discovery: staticDiscovery({ orders: describeFleet(size) }),
  })
  const ejected = await lb.execute('orders', (instance) => Promise.reject(instance)).catch((instance) => instance)
  return async () => {
    const start = performance.now()
    const last = await pickMany(lb, picks, ejected)
    const cost = ((performance.now() - start) * 1e6) / picks
    if (last === ejected || last.metadata.version !== 'v2' || last.metadata.zone !== 'dc0')
      throw new Error('a pick was wrong')
    return cost
  }
}

async function byChoose(lb, picks, ejected) {
  let last
  for (let pick = 0; pick < picks && last !== ejected; pick++) last = await lb.choose('orders', REQUESTS[pick & 1])
  return last
}

/** What `choose` and every request do, without the promise around it. */
function bare(lb, picks, ejected) {
  const { services } = internalsOf(lb).engine
  let last
  for (let pick = 0; pick < picks && last !== ejected; pick++) {
    const { plan } = services.get('orders')
    last = plan.pick(plan.request(REQUESTS[pick & 1]))
  }
  return last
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
      'await lb.choose(), 10': await evenkeel(10, picks, byChoose),
      'await lb.choose(), 1,000': await evenkeel(1000, picks, byChoose),
      'await lb.choose(), 10,000': await evenkeel(10_000, picks, byChoose),
      'evenkeel, the pick alone, 1,000': await evenkeel(1000, picks, bare),
      'BalancedPool, 1,000': balancedPool(1000, picks / 25),
      ...(spring && { 'Spring Cloud LoadBalancer, 1,000': spring.measure }),
    },
    { rounds: quick ? 2 : 11, warmups: 2 },
  ).finally(() => spring?.stop())
  const [few, some, many, alone, pool, java] = Object.values(costs)
  table('One pick through canary + zone + health, by number of instances (ns)', costs)
  target('choose at 10,000 instances against 10', ratio(many, few), { atMost: 2 })
  target('choose, times faster than the pick of BalancedPool', ratio(pool, some), { atLeast: 15 })
  target('the pick alone, times faster than that of BalancedPool', ratio(pool, alone), { atLeast: 20 })
  if (spring) target('choose, times faster than Spring', ratio(java, some), { atLeast: 50 })
}

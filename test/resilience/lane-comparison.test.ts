// The test by itself, which is quick enough to run many hundred times.
import { expect, it } from 'vitest'
import { LaneComparison } from '../../src/resilience/guard/lane-comparison.js'
import { seededRandom } from '../support/random.js'

/** How many calls the lane has served when it is found worse; `undefined` if it never is. */
function served(seed, count, outcomeOf, shareOf = (_route) => 0.1, routeOf = (_random) => '/items') {
  const [random, comparison] = [seededRandom(seed), new LaneComparison()]
  let inLane = 0
  for (let index = 0; index < count; index++) {
    const route = routeOf(random)
    const isLane = random() < shareOf(route)
    const { failure = 0.001, time = 20 } = outcomeOf({ isLane, index, route })
    inLane += Number(isLane)
    comparison.add(route, { isLane, failed: random() < failure, latency: -time * Math.log(1 - random()) }, index * 5)
    if (comparison.worseAt) return inLane
  }
}
const runs = (count, run) => Array.from({ length: count }, (_, seed) => run(seed + 1))

it.each([
  ['fails 30%', { failure: 0.3 }, 100],
  ['fails 5%', { failure: 0.05 }, 500],
  ['is five times as slow', { time: 100 }, 300],
])('finds out a lane that %s, in each of 200 runs', (_name, fault, most) => {
  const counts = runs(200, (seed) => served(seed, 12_000, ({ isLane }) => (isLane ? fault : {})) ?? 1200)
  expect(Math.max(...counts)).toBeLessThanOrEqual(most)
})

it.each([0.001, 0.02, 0.25])(
  'withdraws an equal lane in under one run of 100, where %d of all calls fail',
  (failure) => {
    const short = runs(300, (seed) => served(seed, 3000, () => ({ failure })))
    const long = runs(2, (seed) => served(seed, 200_000, () => ({ failure })))
    expect([...short, ...long].filter(Boolean).length).toBeLessThan(3)
  },
)

it.each([0.01, 0.5, 0.9])('works for a lane with a share of %d', (share) => {
  for (const fault of [{ failure: 0.3 }, { time: 100 }])
    expect(
      served(
        1,
        20_000,
        ({ isLane }) => (isLane ? fault : {}),
        () => share,
      ),
    ).toBeDefined()
})

it('finds out a lane that goes bad after a long good time', () => {
  const late = served(1, 110_000, ({ isLane, index }) => (isLane && index > 100_000 ? { failure: 0.3 } : {}))
  expect(late).toBeGreaterThan(9800)
  expect(late).toBeLessThan(10_400)
})

it('is not misled by faults that come and go in both lanes, on many routes', () => {
  const inBursts = ({ index }) => (index % 1000 < 150 ? { failure: 0.9, time: 400 } : {})
  const routeOf = (random) => `/${Math.floor(random() * 50)}`
  expect(runs(20, (seed) => served(seed, 10_000, inBursts, undefined, routeOf)).filter(Boolean)).toEqual([])
})

it('compares like with like when the lane gets more of a slow and failing route', () => {
  const outcomeOf = ({ route }) => (route === '/report' ? { failure: 0.2, time: 500 } : {})
  const [shareOf, routeOf] = [
    (route) => (route === '/report' ? 0.6 : 0.02),
    (random) => (random() < 0.2 ? '/report' : '/items'),
  ]
  expect(runs(20, (seed) => served(seed, 10_000, outcomeOf, shareOf, routeOf)).filter(Boolean)).toEqual([])
})

it('still compares where every path is new', () => {
  const outcomeOf = ({ isLane }) => (isLane ? { failure: 0.3 } : {})
  expect(served(1, 2000, outcomeOf, undefined, (random) => `/users/${random()}`)).toBeLessThan(100)
})

// The parameters and the server model of the simulations of Palantir's Dialogue. Its calls are POSTs, which it repeats
// after a 429 or 503, so those scenes come as GETs too. `published` is the share of successes in its report of October
// 2024: with its concurrency limiter, and with unlimited round robin.
import { evenly, fleet, times } from '../parts.mjs'

/** Time grows with the calls in progress, and is five times as long above `capacity`. */
const linear = (time, capacity) => (active) => (active > capacity ? 5 * time : time + (time * active) / capacity)
const upTo = (capacity, status) => (active) => (active > capacity ? status : 200)
const given = (value, active) => (typeof value === 'function' ? value(active) : value)

/** `behave` gives a status and a time, each of which may depend on the calls in progress. */
const servers = (behave) => (world) => {
  const active = []
  return async (index, { path }) => {
    active[index] = (active[index] ?? 0) + 1
    const [status, time] = behave({ index, path, world })
    await world.wait(given(time, active[index]))
    return given(status, active[index]--)
  }
}

/** Four instances that each answer 429 beyond one call in 40 s, by a moving average that ticks every 5 s. */
function rateLimited(world) {
  const meters = times(4, () => ({ rate: undefined, marks: 0, ticks: 0 }))
  return async (index) => {
    await world.wait(200_000)
    const meter = meters[index]
    for (; meter.ticks < Math.floor(world.seconds / 5); meter.ticks++) {
      meter.rate ??= meter.marks / 5
      meter.rate += (1 - Math.exp(-5 / 60)) * (meter.marks / 5 - meter.rate)
      meter.marks = 0
    }
    if (meter.rate >= 0.025) return 429
    meter.marks++
    return 200
  }
}

const scene = (name, published, load, seconds, behave, more = {}) => ({
  name,
  published,
  instances: 2,
  clients: 10,
  method: 'POST',
  serve: servers(behave),
  load,
  seconds,
  ...more,
})
const andAsGet = (posts) => [posts, { ...posts, name: `${posts.name} (GET)`, method: 'GET' }]
/** The second instance is `faulty` between two times, in seconds. */
const second =
  (from, to, faulty, usual) =>
  ({ index, world }) =>
    index === 1 && world.isBetween(from, to) ? faulty : usual
const QUICK = [200, linear(60, 60)]

export const scenes = [
  scene('simplest_possible_case', [100, 100], evenly(11, 1200), 1210, ({ index }) => [200, 600 + 200 * index], {
    instances: 3,
  }),
  scene(
    'slowdown_and_error_thresholds',
    [100, 3.6],
    evenly(500, 20),
    120,
    ({ index }) => [upTo(40, 500), linear(600 + 200 * index, 30)],
    { instances: 3, method: 'GET' },
  ),
  ...andAsGet(
    scene('slow_503s_then_revert', [100, 100], evenly(200, 15), 60, second(3, 10, [503, linear(1000, 60)], QUICK)),
  ),
  ...andAsGet(scene('fast_503s_then_revert', [100, 100], evenly(500, 90), 95, second(3, 60, [503, 0], [200, 120]))),
  scene('fast_400s_then_revert', [93.6, 93.6], evenly(100, 60), 65, second(3, 30, [400, 20], [200, 120])),
  scene('short_outage_on_one_node', [99.4, 99.6], evenly(20, 80), 90, second(30, 50, [500, 0], [200, 2000]), {
    clients: 1,
  }),
  ...andAsGet(
    scene('drastic_slowdown', [100, 100], evenly(200, 20), 120, second(3, 10, [200, linear(10_000, 60)], QUICK)),
  ),
  scene('all_nodes_500', [74.1, 50], evenly(100, 20), 30, ({ world }) => [world.seconds < 10 ? 500 : 200, 600]),
  ...andAsGet(scene('black_hole', [91.5, 91.4], evenly(200, 10), 30, second(3, 30, [200, 86_400_000], [200, 600]))),
  scene(
    'one_endpoint_dies_on_each_server',
    [66.2, 65.1],
    evenly(250, 10, (world) => ({ path: world.random() < 0.5 ? '/first' : '/second' })),
    20,
    ({ index, path, world }) => [world.seconds >= 3 && path === ['/first', '/second'][index] ? 500 : 200, 600],
  ),
  scene(
    'live_reloading',
    [92.9, 86.9],
    (world, call, { relist }) => {
      world.after(5000, () => relist(fleet(3)))
      evenly(250, 10)(world, call)
    },
    30,
    ({ index }) => [index === 1 ? 500 : 200, linear(600, 60)],
  ),
  scene('uncommon_flakes', [99, 99], evenly(1000, 10), 11, ({ world }) => [world.random() < 0.01 ? 500 : 200, 0.001]),
  ...andAsGet(
    scene('one_big_spike', [100, 99.9], evenly(30_000, 1 / 30), 10, () => [upTo(100, 429), 150], { clients: 1 }),
  ),
  {
    name: 'server_side_rate_limits (1/100 of its length, timeout off)',
    published: [99.7, 99],
    instances: 4,
    clients: 2,
    method: 'POST',
    options: { timeout: { attempt: false } },
    serve: rateLimited,
    load: evenly(0.1, 15_000),
    seconds: 15_300,
  },
]

// The guard and the adaptive bulkhead on healthy services, and with few calls.
import { at, atOnce, eachOf, fleet, othersThan, poisson, pool, times, together } from '../parts.mjs'
import { scenes as capacity } from './capacity.mjs'
import { scenes as dialogue } from './dialogue.mjs'
import { scenes as limitsAndChains } from './limits-and-chains.mjs'
import { scenes as wideTimes } from './wide-times.mjs'

export const scenes = []

const earlier = [...dialogue, ...wideTimes, ...capacity, ...limitsAndChains]
const adaptive = { options: { bulkhead: { adaptive: true } } }
const like = (name, more = {}) => {
  const scene = earlier.find((each) => each.name.startsWith(name))
  scenes.push({
    ...scene,
    ...adaptive,
    options: { ...scene.options, ...adaptive.options },
    name: `adaptive: ${scene.name}`,
    ...more,
  })
}
for (const name of [
  'GraphQL POST 50/s, healthy',
  'LLM POST 2/s, timeout 2 min, healthy',
  'Pareto',
  'cache 98%',
  'cache 80%',
  'GC pauses of 1–3 s a minute, POST',
  'GraphQL POST 50/s, 1 of 4 hangs',
  'far instance 10× slower, no limit',
  'steady 110%',
  '80% load, 2× capacity for 3 s; the 100 s after it, GET',
  '1 of 3 answers only 429',
  '1 of 3 flaps: 503',
  'slowdown_and_error',
  'one_big_spike (GET)',
  'simplest',
])
  like(name)
// Dialogue queues in the client, and repeats a 500 to a GET.
const queue = { bulkhead: { adaptive: true, maxQueue: 100_000, queueTimeout: '10m' } }
for (const [name, retry] of [
  ['one_big_spike'],
  ['all_nodes_500'],
  ['slowdown_and_error_thresholds', { statuses: [429, 500, 503], maxAttempts: 5, budget: false }],
])
  scenes.push({
    ...earlier.find((each) => each.name === name),
    name: `adaptive with a queue: ${name}`,
    seconds: 600,
    options: { ...queue, ...(retry && { retry }) },
  })
const batches = {
  instances: 3,
  from: 20,
  seconds: 90,
  serve: (world) => {
    return eachOf(3, () => pool(world, 4, () => world.around(50)))
  },
  load: together(poisson(20, 80), ...times(6, (n) => at(20 + n * 10, atOnce(500)))),
}
scenes.push({ ...batches, name: '20/s and 500 at once every 10 s, 30% load, healthy' })
scenes.push({ ...batches, ...adaptive, name: 'adaptive: 20/s and 500 at once every 10 s, 30% load, healthy' })
const guarded = {
  instances: fleet(4, (index) => (index ? {} : { version: 'v2' })),
  method: 'POST',
  options: { canary: { rules: [{ percent: 10, to: { version: 'v2' }, guard: true }] } },
  note: othersThan(0),
}
scenes.push({
  ...guarded,
  name: 'guard: equal canary, GraphQL times',
  serve: (world) => () => world.answerAfter(Math.min(20_000, world.logNormal(60, 1.4))),
  load: poisson(50, 300),
  seconds: 330,
})
scenes.push({
  ...guarded,
  name: 'guard: equal canary, all pause 1–3 s a minute',
  serve: (world) => (index) => {
    const into = (world.seconds + index * 15 + 5) % 60
    return world.answerAfter(Math.max(0, 1 + (Math.floor(world.seconds / 60) % 3) - into) * 1000 + world.around(20))
  },
  load: poisson(50, 300),
  seconds: 330,
})
scenes.push({
  ...guarded,
  name: 'guard: equal canary that is warm after 1,500 requests, 20 min',
  serve: (world) => {
    let done = 0
    return (index) => world.answerAfter(world.around(30) * (index ? 1 : 1 + 9 * Math.max(0, 1 - done++ / 1500)))
  },
  load: poisson(30, 1200),
  seconds: 1210,
})
const failing = (world) => (index) => world.answerAfter(world.around(20), !index && world.random() < 0.3 ? 500 : 200)
scenes.push({
  ...guarded,
  name: 'guard: canary fails 30%, 1 call a second, 30 min',
  serve: failing,
  load: poisson(1, 1800),
  seconds: 1810,
})
scenes.push({
  ...guarded,
  name: 'guard: canary fails 30%, 1 call in 10 s, 3 h',
  serve: failing,
  load: poisson(0.1, 10_800),
  seconds: 10_810,
})
scenes.push({
  ...guarded,
  name: 'guard: canary fails 30%, 100 processes at 0.2/s, 10 min',
  clients: 100,
  serve: failing,
  load: poisson(20, 600),
  seconds: 610,
})

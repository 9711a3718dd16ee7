// One route for everything, and wide or two-peaked times.
import { never, poisson } from '../parts.mjs'

export const scenes = []

const graphql = (world) => Math.min(20_000, world.logNormal(60, 1.4))
const llm = (world) => 200 * 300 ** world.random()
scenes.push({
  name: 'GraphQL POST 50/s, healthy',
  instances: 4,
  method: 'POST',
  serve: (world) => () => world.answerAfter(graphql(world)),
  load: poisson(50, 120),
  seconds: 160,
})
scenes.push({
  name: 'GraphQL POST 50/s, 1 of 4 hangs',
  instances: 4,
  method: 'POST',
  serve: (world) => (index) => (!index && world.seconds >= 20 ? never() : world.answerAfter(graphql(world))),
  load: poisson(50, 140),
  from: 20,
  seconds: 180,
})
scenes.push({
  name: 'GET 50/s, 1 of 4 hangs on 30% of calls, callers wait 10 s',
  instances: 4,
  patience: 10_000,
  serve: (world) => (index) =>
    !index && world.seconds >= 20 && world.random() < 0.3 ? never() : world.answerAfter(world.around(20)),
  load: poisson(50, 140),
  from: 20,
  seconds: 180,
})
scenes.push({
  name: 'LLM POST 2/s, 0.2–60 s to the headers, healthy',
  instances: 4,
  method: 'POST',
  serve: (world) => () => world.answerAfter(llm(world)),
  load: poisson(2, 600),
  seconds: 700,
})
scenes.push({
  name: 'LLM POST 2/s, timeout 2 min, healthy',
  instances: 4,
  method: 'POST',
  options: { timeout: { attempt: '2m' } },
  serve: (world) => () => world.answerAfter(llm(world)),
  load: poisson(2, 600),
  seconds: 700,
})
scenes.push({
  name: 'Pareto tail, GET 5/s, healthy',
  instances: 4,
  serve: (world) => () => world.answerAfter(Math.min(25_000, 15 / (1 - world.random()) ** (1 / 0.9))),
  load: poisson(5, 1200),
  seconds: 1250,
})
scenes.push({
  name: 'cache 98% 5 ms, 2% 3 s, GET 2/s, healthy',
  instances: 4,
  serve:
    (world) =>
    (_, { miss }) =>
      world.answerAfter(world.around(miss ? 3000 : 5)),
  load: poisson(2, 1800, (world) => ({ miss: world.random() < 0.02 })),
  seconds: 1830,
})
scenes.push({
  name: 'cache 80% 5 ms, 20% 800 ms, GET 100/s, healthy',
  instances: 4,
  serve:
    (world) =>
    (_, { miss }) =>
      world.answerAfter(world.around(miss ? 800 : 5)),
  load: poisson(100, 60, (world) => ({ miss: world.random() < 0.2 })),
  seconds: 70,
})
// One tenant's calls are heavy wherever they go, and a tenant that lands on a new instance must be loaded there.
const tenants = {
  instances: 6,
  options: { strategy: 'consistent-hash' },
  seconds: 330,
  serve: (world, { notes }) => {
    const home = new Map()
    return (index, { hashKey }) => {
      const moved = home.has(hashKey) && home.get(hashKey) !== index
      if (moved) notes['tenant moves'] = (notes['tenant moves'] ?? 0) + 1
      home.set(hashKey, index)
      return world.answerAfter(world.around(hashKey === 'big' ? 400 : 20) + (moved ? 300 : 0))
    }
  },
}
scenes.push({
  ...tenants,
  name: 'consistent-hash, one heavy tenant is 30% of 20/s, healthy',
  load: poisson(20, 300, (world) => ({
    hashKey: world.random() < 0.3 ? 'big' : `t${Math.floor(world.random() * 30)}`,
  })),
})
// Sessions live in the instance's memory, so a user who is moved has lost theirs.
const sessions = (pause) => ({
  instances: 4,
  method: 'POST',
  options: { sticky: true },
  seconds: 330,
  serve: (world) => (index) => world.answerAfter(pause(world, index) + world.around(20)),
  load: (world, call, { notes }) => {
    const jar = []
    notes['sessions lost'] = 0
    world.arrivals(40, 300, async () => {
      const user = Math.floor(world.random() * 200)
      const had = jar[user]
      const set = (
        await call({ headers: had ? { cookie: `sc-lb-instance-id=${had}; sc-lb-instance-id-orders=${had}` } : {} })
      )?.headers['set-cookie']
      const home = set && String([set].flat()[0]).split(';')[0].split('=')[1]
      if (had && home && home !== jar[user]) notes['sessions lost']++
      if (home && (had || !jar[user])) jar[user] = home
    })
  },
})
const gc = (world, index) => {
  const cycle = Math.floor((world.seconds + index * 15) / 60)
  const into = ((world.seconds + index * 15) % 60) - 30
  const length = 1 + ((cycle + index) % 3)
  return into >= 0 && into < length ? (length - into) * 1000 : 0
}
scenes.push({ name: 'sticky, 200 users, each instance pauses 1–3 s a minute', ...sessions(gc) })
scenes.push({
  name: 'GC pauses of 1–3 s a minute, POST 100/s',
  method: 'POST',
  instances: 4,
  serve: (world) => (index) => world.answerAfter(gc(world, index) + world.around(20)),
  load: poisson(100, 180),
  seconds: 190,
})

// Rate limits, flapping and chains.
import { fleet, never, poisson, times } from '../parts.mjs'

export const scenes = []

const limiter = (limitOf) => (world) => {
  const seen = []
  return (index) => {
    const key = Math.floor(world.seconds)
    if (seen[index]?.key !== key) seen[index] = { key, count: 0 }
    return ++seen[index].count > limitOf(index)
      ? world.answerAfter(1, [429, { 'retry-after': '1' }])
      : world.answerAfter(world.around(50))
  }
}
scenes.push({
  name: '1 of 3 answers only 429 with Retry-After, GET 100/s',
  instances: 3,
  serve: limiter((index) => (index ? 1000 : 0)),
  load: poisson(100, 60),
  seconds: 70,
})
scenes.push({
  name: 'each allows 40/s, then 429 with Retry-After, GET 100/s',
  instances: 3,
  serve: limiter(() => 40),
  load: poisson(100, 60),
  seconds: 70,
})
scenes.push({
  name: 'each allows 40/s, with 429 in retry.statuses',
  options: { retry: { statuses: [429, 502, 503, 504] } },
  instances: 3,
  serve: limiter(() => 40),
  load: poisson(100, 60),
  seconds: 70,
})
const quickly = (status, count) => (world) => (index) =>
  index < count && world.seconds >= 10 ? world.answerAfter(2, status) : world.answerAfter(world.around(250))
scenes.push({
  name: 'quick 4xx: 1 of 2 answers 429 at once, real work takes 250 ms, GET 30/s',
  instances: 2,
  from: 10,
  serve: quickly([429, { 'retry-after': '1' }], 1),
  load: poisson(30, 130),
  seconds: 135,
})
scenes.push({
  name: 'quick 4xx: 1 of 3 answers 404 at once, real work takes 250 ms, GET 30/s',
  instances: 3,
  from: 10,
  serve: quickly(404, 1),
  load: poisson(30, 130),
  seconds: 135,
})
const flaps = (period, fault) => (world) => (index) =>
  !index && world.seconds > 10 && world.seconds % period < period / 2
    ? fault(world)
    : world.answerAfter(world.around(20))
scenes.push({
  name: '1 of 3 flaps: 503 for 3 s in 6, GET 100/s',
  instances: 3,
  serve: flaps(6, (world) => world.answerAfter(2, 503)),
  load: poisson(100, 120),
  seconds: 130,
})
scenes.push({
  name: '1 of 3 flaps: swallows calls for 3 s in 6, GET 100/s',
  instances: 3,
  serve: flaps(6, never),
  load: poisson(100, 120),
  seconds: 160,
})
// The caller → 3 of A → 3 of B → 3 of C. A and B each have a balancer, pass a status on, and turn an error into 504.
const chain =
  (leaf, passAbort = false) =>
  (world, { newSender }) => {
    const tier = (next) => {
      const senders = times(3, () => newSender(next, fleet(3)))
      return (index, request) =>
        senders[index]({ onLeave: passAbort ? (leave) => (request.onCancel = leave) : undefined }).then(
          ({ status }) => status,
          () => 504,
        )
    }
    return tier(tier((index) => leaf(world, index)))
  }
const deep = (name, rate, leaf, more = {}) =>
  scenes.push({
    name: `chain of 3: ${name}`,
    instances: 3,
    from: 60,
    seconds: 420,
    serve: chain(leaf, more.passAbort),
    load: poisson(rate, 120),
    ...more,
  })
const later = (fault) => (world, index) =>
  (world.seconds >= 60 && fault(world, index)) || world.answerAfter(world.around(20))
deep(
  'all leaves answer 503, 2/s',
  2,
  later((world) => world.answerAfter(5, 503)),
)
deep(
  'all leaves answer 503, 50/s',
  50,
  later((world) => world.answerAfter(5, 503)),
)
deep(
  'one leaf hangs, 50/s',
  50,
  later((_, index) => !index && never()),
)
deep('all leaves hang, 2/s, the caller waits 2 s', 2, later(never), { patience: 2000 })
deep('the same, and each hop passes the abort on', 2, later(never), { patience: 2000, passAbort: true })
deep(
  'healthy, 2% of leaf calls take 3 s, 5/s',
  5,
  (world) => world.answerAfter(world.around(world.random() < 0.02 ? 3000 : 20)),
  { load: poisson(5, 360) },
)

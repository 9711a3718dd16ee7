// Few calls.
import { evenly, never, poisson, REFUSED, times } from '../parts.mjs'

export const scenes = []

const hangsFrom = (start) => (world) => (index) =>
  index === 0 && world.seconds >= start ? never() : world.answerAfter(world.around(20))
scenes.push({
  name: '1 call in 10 s, 1 of 3 hangs after 2 min',
  instances: 3,
  serve: hangsFrom(120),
  load: evenly(0.1, 720),
  from: 120,
  seconds: 800,
})
scenes.push({
  name: '1 call in 10 s, 1 of 3 hangs after 20 min',
  instances: 3,
  serve: hangsFrom(1200),
  load: evenly(0.1, 1800),
  from: 1200,
  seconds: 1900,
})
scenes.push({
  name: '1 call a second, 1 of 3 hangs after 20 s',
  instances: 3,
  serve: hangsFrom(20),
  load: poisson(1, 320),
  from: 20,
  seconds: 400,
})
const processes = (count, each) => (_world, call) =>
  times(count, async (client) => {
    for (let n = 0; n < each; n++) await call({ client })
  })
scenes.push({
  name: '100 new processes, 1 call each, 1 of 3 hangs',
  instances: 3,
  serve: hangsFrom(0),
  load: processes(100, 1),
  seconds: 100,
})
scenes.push({
  name: '100 new processes, 10 calls in turn, 1 of 3 hangs',
  instances: 3,
  serve: hangsFrom(0),
  load: processes(100, 10),
  seconds: 200,
})
scenes.push({
  name: '100 new processes, 10 calls in turn, 1 of 3 hangs, callers wait 10 s',
  instances: 3,
  patience: 10_000,
  serve: hangsFrom(0),
  load: processes(100, 10),
  seconds: 200,
})
scenes.push({
  name: '100 processes at 0.2/s, 1 of 5 answers 500',
  instances: 5,
  clients: 100,
  serve: (world) => (index) => world.answerAfter(world.around(20), index ? 200 : 500),
  load: poisson(20, 180),
  seconds: 190,
})
scenes.push({
  name: '100 processes at 0.2/s, 6 of 10 answer 503',
  instances: 10,
  clients: 100,
  serve: (world) => (index) => world.answerAfter(world.around(20), index < 6 ? 503 : 200),
  load: poisson(20, 180),
  seconds: 190,
})
scenes.push({
  name: '1 process at 200/s, 9 of 10 answer 503',
  instances: 10,
  serve: (world) => (index) => world.answerAfter(world.around(20), index < 9 && world.seconds >= 10 ? 503 : 200),
  load: poisson(200, 40),
  from: 10,
  seconds: 45,
})
scenes.push({
  name: '100 processes at 0.2/s, 6 of 10 refuse',
  instances: 10,
  clients: 100,
  serve: (world) => (index) => (index < 6 ? REFUSED : world.answerAfter(world.around(20))),
  load: poisson(20, 180),
  seconds: 190,
})

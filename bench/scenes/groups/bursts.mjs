// Bursts.
import { eachOf, never, poisson, pool, times } from '../parts.mjs'

export const scenes = []

const burst =
  (size, warm = true) =>
  (world, call) => {
    if (warm) poisson(10, 19)(world, call)
    world.after(20_000, () => times(size, () => call()))
  }
const one = (fault) => (world) => (index) =>
  index === 0 && world.seconds >= 20 ? fault(world) : world.answerAfter(world.around(20))
const base = { from: 20, seconds: 130 }
scenes.push({
  ...base,
  name: 'Promise.all of 500, healthy, 4 workers each',
  instances: 3,
  load: burst(500),
  serve: (world) => {
    return eachOf(3, () => pool(world, 4, () => world.around(50)))
  },
})
scenes.push({
  ...base,
  name: 'Promise.all of 500, 1 of 2 answers 503',
  instances: 2,
  load: burst(500),
  serve: one((world) => world.answerAfter(2, 503)),
})
scenes.push({
  ...base,
  name: 'Promise.all of 500, 1 of 3 answers 503',
  instances: 3,
  load: burst(500),
  serve: one((world) => world.answerAfter(2, 503)),
})
scenes.push({ ...base, name: 'Promise.all of 500, 1 of 3 hangs', instances: 3, load: burst(500), serve: one(never) })
scenes.push({
  ...base,
  name: 'Promise.all of 500 as the first calls, 1 of 3 hangs',
  instances: 3,
  load: burst(500, false),
  serve: one(never),
})
scenes.push({
  ...base,
  name: '1,000/s of 1 s calls, 1 of 2 hangs',
  instances: 2,
  from: 10,
  seconds: 90,
  load: poisson(1000, 20),
  serve: (world) => (index) => (!index && world.seconds >= 10 ? never() : world.answerAfter(world.around(1000))),
})

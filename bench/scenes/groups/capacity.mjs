// Instances with a limit, where an ejection moves load.
import { at, atOnce, eachOf, othersThan, poisson, pool, scaleTo, shedding, times, together } from '../parts.mjs'

export const scenes = []

// Each has 8 workers at 100 ms (80/s) and a queue of 16.
const limited = (world) => shedding(world, 8, 16, () => world.around(100))
const far = (world) => {
  const serve = eachOf(3, () => shedding(world, 2, 6, () => world.around(20)))
  return (index) =>
    index
      ? serve(index)
      : world
          .wait(100)
          .then(() => serve(index))
          .then((status) => world.answerAfter(100, status))
}
scenes.push({
  name: 'far instance 10× slower, no limit, 100/s',
  instances: 3,
  serve: (world) => (index) => world.answerAfter(world.around(20) + (index ? 0 : 200)),
  load: poisson(100, 60),
  seconds: 65,
  note: othersThan(0),
})
scenes.push({
  name: 'far instance 10× slower, 80% load, POST',
  method: 'POST',
  instances: 3,
  serve: far,
  load: poisson(240, 90),
  seconds: 95,
  note: othersThan(0),
})
scenes.push({
  name: '2 of 4 are 6× slower with 6× the workers, 80% load, endless queues',
  instances: 4,
  serve: (world) =>
    eachOf(4, (index) =>
      index < 2 ? pool(world, 12, () => world.around(180)) : pool(world, 2, () => world.around(30)),
    ),
  load: poisson(213, 90),
  seconds: 130,
})
scenes.push({
  name: 'speeds 1, 1, 1, ½ at 80% load, endless queues',
  instances: 4,
  serve: (world) => eachOf(4, (index) => pool(world, 4, () => world.around(index ? 50 : 100))),
  load: poisson(224, 90),
  seconds: 160,
})
const surge = (rate) => together(poisson(rate, 120), at(10, poisson(rate * 1.5, 3)))
scenes.push({
  name: '80% load, 2× capacity for 3 s; the 100 s after it, GET',
  instances: 5,
  from: 20,
  serve: (world) => eachOf(5, () => limited(world)),
  load: surge(320),
  seconds: 125,
})
scenes.push({
  name: 'steady 110% load, 503 when full, GET',
  instances: 5,
  serve: (world) => eachOf(5, () => limited(world)),
  load: poisson(440, 60),
  seconds: 65,
})
const blip = (world) => {
  const serve = eachOf(5, () => limited(world))
  return (index) => (world.isBetween(10, 12) ? world.answerAfter(5, 500) : serve(index))
}
scenes.push({
  name: '70% load, all answer 500 for 2 s; the 100 s after it, GET',
  instances: 5,
  from: 12,
  serve: blip,
  load: poisson(280, 112),
  seconds: 120,
})
const poison = (world) => {
  const serve = eachOf(5, () => limited(world))
  return (index, { broken }) => (broken ? world.answerAfter(5, 500) : serve(index))
}
scenes.push({
  name: '70% load on /graphql; every 20 s one user sends 25 queries that get 500',
  method: 'POST',
  instances: 5,
  serve: poison,
  seconds: 125,
  load: together(poisson(280, 120), ...times(5, (n) => at(10 + n * 20, atOnce(25, { broken: true, uncounted: true })))),
})
// A new JVM is 10× slower at first, and is warm after 1,500 requests.
const jvm = (world, done) => world.around(30) * (1 + 9 * Math.max(0, 1 - done / 1500))
const warmUp = {
  instances: 3,
  from: 10,
  seconds: 610,
  note: othersThan(3),
  serve: (world) => {
    let done = 0
    return (index) => world.answerAfter(index === 3 ? jvm(world, done++) : world.around(30))
  },
  load: together(poisson(50, 600), at(10, scaleTo(4))),
}
scenes.push({ ...warmUp, name: 'a 4th JVM joins, warm after 1,500 requests, 10 min' })
scenes.push({ ...warmUp, name: 'a 4th JVM joins, with slowStart', options: { slowStart: true } })
scenes.push({
  name: 'scale-out 2 → 3 JVMs, a minute before the load doubles, 503 when full, POST',
  method: 'POST',
  instances: 2,
  from: 70,
  seconds: 135,
  note: othersThan(2),
  serve: (world) =>
    eachOf(3, (index) => {
      let done = 0
      return index < 2
        ? shedding(world, 2, 6, () => world.around(30))
        : shedding(world, 16, 6, () => jvm(world, done++))
    }),
  load: together(poisson(75, 130), at(10, scaleTo(3)), at(70, poisson(75, 60))),
})

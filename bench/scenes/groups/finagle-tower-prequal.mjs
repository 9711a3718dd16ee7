// Finagle's simulation, tower's demo, and a small model of Prequal's load ramp.
import { at, eachOf, evenly, othersThan, poisson, pool, times, together } from '../parts.mjs'

export const scenes = []

// The shape of Finagle's recorded pings: 165 ms at least, 167 in the middle, a tail to 200.
const ping = (world) => 164.5 + Math.min(35, world.logNormal(2.8, 0.95))
const finagle = (name, factor) =>
  scenes.push({
    name,
    instances: 11,
    seconds: 50,
    load: evenly(1250, 45),
    note: othersThan(10),
    serve: (world) => (index) => world.answerAfter(ping(world) * (index === 10 ? factor(world) : 1)),
  })
finagle(
  'finagle coldstart',
  (world) => (world.seconds < 10 ? Math.min(5, 10 / world.seconds) : 1) * (world.isBetween(19, 23) ? 10 : 1),
)
finagle('finagle slowmiddle', (world) => (world.isBetween(15, 45) ? 10 : 1))
const longest = [1, 5, 10, 10, 10, 100, 100, 100, 500, 1000]
scenes.push({
  name: 'tower balance (40,000 of its 100,000)',
  instances: 10,
  seconds: 60,
  serve: (world) => (index) => world.answerAfter(Math.floor(world.random() * longest[index]) + 0.5),
  load: (_world, call) => {
    let left = 40_000
    times(500, async () => {
      while (left-- > 0) await call()
    })
  },
})
// 20 replicas with an allocation of 2 workers. 16 may borrow 4 more; the antagonists of 4 leave nothing to borrow.
const steps = [0.75, 0.83, 0.93, 1.03, 1.14, 1.27, 1.41, 1.57, 1.74]
const ramp = {
  instances: 20,
  clients: 20,
  patience: 5000,
  seconds: 100,
  serve: (world) => eachOf(20, (index) => pool(world, index < 4 ? 2 : 6, () => Math.max(0, 74 * (1 + world.normal())))),
  load: together(...steps.map((load, n) => at(n * 10, poisson(500 * load, 10)))),
}
scenes.push({ name: 'prequal ramp 0.75–1.74×, 5 s deadline', ...ramp })

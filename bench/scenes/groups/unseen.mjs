// Scenes that were written after the design was fixed. They have no limits of their own, and are held to plain turns.
import { eachOf, fleet, never, poisson, pool, shedding, times } from '../parts.mjs'

const word = (number) => number.toString(26).replace(/\d/g, (digit) => 'qrstuvwxyz'[digit])
const anyOf = (count) => (world) => ({ path: `/${word(Math.floor(world.random() * count))}` })
const zones = fleet(6, (index) => ({ zone: index < 3 ? 'near' : 'far' }))

/** For a minute and a half, with a fault from the tenth second on. */
const scene = (name, instances, rate, serve, { requestOf, ...more } = {}) => ({
  name: `unseen: ${name}`,
  instances,
  serve,
  load: poisson(rate, 90, requestOf),
  from: 10,
  seconds: 130,
  ...more,
})
/** `fault(world, index, request)` gives the answer where there is one. The others take about `usual`. */
const unless =
  (fault, usual = 20) =>
  (world) =>
  (index, request) =>
    (world.seconds >= 10 && fault(world, index, request)) || world.answerAfter(world.around(usual))

export const scenes = [
  scene(
    '1 of 4 lacks one route of ten',
    4,
    100,
    unless((world, index, { path }) => index === 0 && path === '/q' && world.answerAfter(2, 404)),
    { requestOf: anyOf(10) },
  ),
  scene(
    '1 of 4 hangs on one route of ten',
    4,
    100,
    unless((_, index, { path }) => index === 0 && path === '/q' && never()),
    { requestOf: anyOf(10), patience: 10_000 },
  ),
  scene(
    '1 of 5 takes 1 s, over 200 routes, POST',
    5,
    100,
    unless((world, index) => index === 0 && world.answerAfter(1000)),
    { requestOf: anyOf(200), method: 'POST' },
  ),
  scene(
    '1 of 3 answers 401, and every path is new',
    3,
    50,
    unless((world, index) => index === 0 && world.answerAfter(2, 401)),
    { requestOf: anyOf(1e9) },
  ),
  scene(
    '40% of all lookups are 404, healthy',
    4,
    100,
    unless((world) => world.random() < 0.4 && world.answerAfter(3, 404)),
  ),
  scene(
    '1 of 3 fails 30%, at 90% load, endless queues, POST',
    3,
    216,
    (world) => {
      const serve = eachOf(3, () => pool(world, 4, () => world.around(50)))
      return (index) => serve(index).then(() => (index === 0 && world.random() < 0.3 ? 500 : 200))
    },
    { method: 'POST' },
  ),
  scene('1 of 3 is 20× slower with 20× the workers, 90% load, endless queues', 3, 180, (world) =>
    eachOf(3, (index) => pool(world, index ? 2 : 40, () => world.around(index ? 30 : 600))),
  ),
  scene(
    '2 of 5 are far, 85% load, 503 when full, 10 clients, POST',
    5,
    425,
    (world) => {
      const serve = eachOf(5, () => shedding(world, 4, 12, () => world.around(40)))
      return async (index) => {
        await world.wait(index < 2 ? 250 : 0)
        return serve(index)
      }
    },
    { method: 'POST', clients: 10 },
  ),
  scene(
    '1 of 4 takes 1 s, and another gives a stray 429 every few seconds',
    4,
    100,
    unless((world, index) =>
      index === 0 ? world.answerAfter(1000) : index === 1 && world.random() < 0.005 && world.answerAfter(1, 429),
    ),
  ),
  scene(
    'of 5, one hangs, one answers 404 and one takes 2 s',
    5,
    100,
    unless((world, index) => [never, () => world.answerAfter(2, 404), () => world.answerAfter(2000)][index]?.()),
  ),
  scene(
    'our zone turns 50× slower',
    zones,
    100,
    unless((world, index) => index < 3 && world.answerAfter(1000)),
    { options: { locality: { zone: 'near' } } },
  ),
  scene(
    '1% of a quick route are polls of 20 s',
    4,
    50,
    (world) =>
      (_, { isPoll }) =>
        world.answerAfter(isPoll ? 20_000 : world.around(20)),
    { requestOf: (world) => ({ isPoll: world.random() < 0.01 }) },
  ),
  scene(
    'consistent-hash, 1 of 4 hangs, POST',
    4,
    100,
    unless((_, index) => index === 0 && never()),
    {
      method: 'POST',
      options: { strategy: 'consistent-hash' },
      requestOf: (world) => ({ hashKey: `user ${Math.floor(world.random() * 500)}` }),
    },
  ),
  ...['least-request', 'peak-ewma'].map((strategy) =>
    scene(
      `${strategy}, 1 of 3 answers 404 at once`,
      3,
      50,
      unless((world, index) => index === 0 && world.answerAfter(1, 404), 200),
      { options: { strategy } },
    ),
  ),
  scene(
    'a rolling restart of 4 JVMs that start 8× slower, 60% load',
    4,
    192,
    (world) => {
      const served = times(8, (index) => (index < 4 ? Number.POSITIVE_INFINITY : 0))
      const time = (index) => world.around(50) * (1 + 7 * Math.max(0, 1 - served[index]++ / 300))
      return eachOf(8, (index) => pool(world, 4, () => time(index)))
    },
    {
      load(world, call, { relist }) {
        poisson(192, 90)(world, call)
        times(4, (step) => world.after(10_000 + step * 20_000, () => relist(fleet(8).slice(step + 1, step + 5))))
      },
    },
  ),
]

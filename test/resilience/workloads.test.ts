// The quick part of the `scenes` benchmark: the workloads on which a default once did harm, and their neighbours.
import { expect, it } from 'vitest'
import { misses, noWorseThan, PLAIN_TURNS, play, scenes } from '../../bench/scenes/index.mjs'
import * as evenkeel from '../../src/index.js'

const named = (start) => scenes.find(({ name }) => name.startsWith(start))

it.each([
  'quick 4xx: 1 of 2 answers 429',
  'far instance 10× slower, 80% load',
  'scale-out 2 → 3 JVMs',
  '100 new processes, 10 calls in turn, 1 of 3 hangs, callers wait',
  '1 call in 10 s, 1 of 3 hangs after 2 min',
  'GET 50/s, 1 of 4 hangs on 30%',
  'Promise.all of 500, 1 of 2 answers 503',
  'Promise.all of 500 as the first calls',
  'sticky, 200 users',
  'consistent-hash, one heavy tenant',
  'slow_503s_then_revert (GET)',
  'drastic_slowdown',
  'speeds 1, 1, 1, ½',
  'chain of 3: all leaves answer 503, 2/s',
  'chain with deadlines: all of C hang',
  'chain with deadlines: all of C answer 503, 2/s',
  'chain with deadlines: one of C hangs, 2/s',
  'chain with deadlines: one of B dies, 2/s',
  'chain with deadlines: one of A and one of C answer 503',
  'adaptive: 1 of 3 answers only 429',
  'adaptive: 20/s and 500 at once',
  'adaptive with a queue: one_big_spike',
  'adaptive with a queue: all_nodes_500',
])('%s holds its limits', async (name) => {
  const scene = named(name)
  expect(misses(await play(evenkeel, scene), scene.limits)).toEqual([])
})

it('would notice a scene that is over its limits', async () => {
  const scene = named('quick 4xx: 1 of 2 answers 429')
  expect(misses(await play(evenkeel, scene, { options: PLAIN_TURNS }), scene.limits)).toEqual([
    expect.stringContaining('failed %'),
  ])
})

it.each(['unseen: 1 of 3 fails 30%', 'unseen: 1 of 3 is 20× slower'])(
  '%s is no worse than plain turns',
  async (name) => {
    const plain = await play(evenkeel, named(name), { options: PLAIN_TURNS })
    expect(misses(await play(evenkeel, named(name)), noWorseThan(plain))).toEqual([])
  },
)

// Plays callers who keep arriving against instances that are fakes, in virtual time, through the real engine.
import { createLoadBalancer, staticDiscovery } from '../../src/index.js'
import { refused } from './faults.js'
import { seededRandom } from './random.js'
import { virtualClock } from './virtual-clock.mjs'

/** What an instance does with a call: answer after some milliseconds, or one of these. */
export const HANG = 'hang'
export const DEAD = 'dead'
export const ERROR = 'error'

/** Instances `0` to `count - 1`, each at an address of its own. */
export const fleet = (count, metadataOf = () => ({})) =>
  Array.from({ length: count }, (_, index) => ({
    instanceId: String(index),
    host: '127.0.0.1',
    port: 1000 + index,
    metadata: metadataOf(index),
  }))

/**
 * Calls come at random, `rate` a second: for `warmUp`, in which every instance takes 20 ms, and then for `duration`, in
 * which `behave({ index, path, time, random })` says what each does. With `callers`, that many wait their turn instead.
 * Callers leave after `patience`, and `change` is a new list at some `time`. The figures are of the second part.
 */
export async function play({
  instances,
  behave,
  service = {},
  call = () => ({}),
  rate = 200,
  callers = 0,
  warmUp = 2000,
  duration = 60_000,
  seed = 1,
  patience = undefined,
  change = undefined,
}) {
  const clock = virtualClock()
  const random = seededRandom(seed)
  const discovery = staticDiscovery({ orders: instances })
  const lb = createLoadBalancer({ discovery, clock, random: seededRandom(-seed), zone: 'near', defaults: service })
  const [events, verdicts, waits, requests] = [[], [], [], []]
  let [open, failed] = [0, 0]
  lb.events.subscribe((event) => event.type === 'breaker' && events.push({ ...event, time: clock.now() - warmUp }))
  lb.events.subscribe((event) => event.type === 'lane-guard' && verdicts.push({ ...event, time: clock.now() - warmUp }))

  const serve = (index, path, counted) => {
    const time = clock.now() - warmUp
    const behaviour = time < 0 ? 20 : behave({ index, path, time, random })
    if (counted) requests.push({ index, time })
    return new Promise((resolve, reject) => {
      if (behaviour === DEAD) clock.after(1, () => reject(refused()))
      else if (behaviour === ERROR) clock.after(5, () => reject(new Error('broken')))
      else if (behaviour !== HANG) clock.after(behaviour, resolve)
    })
  }
  const callOnce = async () => {
    const start = clock.now()
    const counted = start >= warmUp
    const options = { method: 'GET', path: '/items', ...(counted && call(random)) }
    if (patience) {
      const controller = new AbortController()
      options.signal = controller.signal
      clock.after(patience, () => controller.abort('too long'))
    }
    open++
    const action = ({ instanceId }) => serve(Number(instanceId), options.path, counted)
    await lb.execute('orders', action, options).catch(() => counted && failed++)
    if (counted) waits.push(clock.now() - start)
    open--
  }
  const goesOn = () => clock.now() < warmUp + duration
  const arrive = () => goesOn() && callOnce() && clock.after((-Math.log(1 - random()) * 1000) / rate, arrive)
  const takeTurns = async () => {
    while (goesOn()) await callOnce()
  }
  if (change) clock.after(warmUp + change.time, () => discovery.set('orders', change.instances))
  if (callers === 0) arrive()
  for (let caller = 0; caller < callers; caller++) takeTurns()

  await clock.advance(warmUp + duration)
  const explanation = await lb.explain('http://orders/items')
  const [snapshot] = lb.snapshot().services
  while (open > 0) await clock.advance(1000)
  await lb.close()
  return {
    calls: waits.length,
    failed,
    waited: (limit) => waits.filter((wait) => wait >= limit).length,
    load: requests.length / waits.length,
    requests,
    events,
    verdicts,
    explanation,
    snapshot,
  }
}

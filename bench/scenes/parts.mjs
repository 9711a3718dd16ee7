// What scenes are built from: fake instances, and loads.

export const FIRST_PORT = 1000
/** What a fake instance returns to refuse the connection. */
export const REFUSED = Symbol('refused')
export const never = () => new Promise(() => {})
export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

export const fleet = (count, metadataOf = () => ({})) =>
  times(count, (index) => ({ url: `http://127.0.0.1:${FIRST_PORT + index}`, metadata: metadataOf(index) }))

/** Serves each instance by what `make` gives for it. */
export function eachOf(count, make) {
  const servers = times(count, make)
  return (index) => servers[index]()
}

/** A server with some workers and an endless queue, which works on for callers who have left. */
export function pool(world, workers, serviceTime) {
  const queue = []
  let busy = 0
  const take = async () => {
    if (busy >= workers || queue.length === 0) return
    const done = queue.shift()
    busy++
    await world.wait(serviceTime())
    busy--
    done()
    take()
  }
  return () =>
    new Promise((resolve) => {
      queue.push(resolve)
      take()
    })
}

/** A `pool` that answers 503 at once when `queue` calls are waiting. */
export function shedding(world, workers, queue, serviceTime) {
  const work = pool(world, workers, serviceTime)
  let inside = 0
  return async () => {
    if (inside >= workers + queue) return world.answerAfter(1, 503)
    inside++
    await work()
    inside--
    return 200
  }
}

export const poisson =
  (rate, seconds, requestOf = () => ({})) =>
  (world, call) =>
    world.arrivals(rate, seconds, () => call(requestOf(world)))

export const evenly =
  (rate, seconds, requestOf = () => ({})) =>
  (world, call) => {
    const next = (made) => {
      call(requestOf(world))
      if (made + 1 < Math.round(rate * seconds)) world.after(1000 / rate, () => next(made + 1))
    }
    next(0)
  }

/** Notes the percentage of the requests that did not go to this instance. */
export const othersThan =
  (index) =>
  ({ served }) => ({ 'others %': 100 - (100 * (served[index] ?? 0)) / served.reduce((sum, count) => sum + count, 0) })

/** Starts all of these loads. */
export const together =
  (...loads) =>
  (...scene) => {
    for (const load of loads) load(...scene)
  }

export const at =
  (seconds, load) =>
  (world, ...rest) =>
    world.after(seconds * 1000, () => load(world, ...rest))

export const atOnce =
  (count, request = {}) =>
  (_world, call) =>
    times(count, () => call(request))

export const scaleTo =
  (count) =>
  (_world, _call, { relist }) =>
    relist(fleet(count))

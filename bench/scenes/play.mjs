// Plays a scene through the real engine, by way of `lb.interceptor` over a network that is a function.
//
// A scene has:
//   instances        a count, or descriptions
//   serve(world, stage)        gives `(index, request) => answer`: a status or [status, headers], or a promise of one
//   load(world, call, stage)   makes the calls
//   seconds, from    how long it runs, and from when its calls count
//   clients          how many balancers share the calls
//   method, patience the default of its calls, and after how long a caller leaves
//   options          the service's; most scenes have none
//   deadlines        that option, for every balancer
//   note(facts)      further figures, which limits.json may name
import { FIRST_PORT, fleet, REFUSED } from './parts.mjs'
import { createWorld, seeded } from './world.mjs'

const failure = (code) => Object.assign(new Error(code), { code, syscall: 'connect' })

/** Behaves towards a handler as undici does. */
const networkOf = (serve) => (options, handler) => {
  const request = { ...options.opaque, sentHeaders: options.headers }
  let isOver = false
  const end = (step) => {
    if (isOver) return
    isOver = true
    step()
  }
  const abort = (reason) =>
    end(() => {
      request.onCancel?.()
      handler.onResponseError(controller, reason)
    })
  const controller = { pause() {}, resume() {}, abort }
  const answer = serve(Number(new URL(options.origin).port) - FIRST_PORT, request)
  if (answer !== REFUSED) handler.onRequestStart(controller, {})
  void Promise.resolve(answer).then((value = 200) =>
    end(() => {
      if (value === REFUSED) return handler.onResponseError(controller, failure('ECONNREFUSED'))
      const [status, headers = {}] = [value].flat()
      handler.onResponseStart(controller, status, headers, '')
      handler.onResponseEnd(controller, {})
    }),
  )
  return true
}

/** Gives `send(request)`, which resolves to `{ status, headers }`. `request.onLeave` is handed the way to abort it. */
function senderOf(world, lb, serve) {
  const dispatch = lb.interceptor(networkOf(serve))
  return (request) =>
    new Promise((resolve, reject) => {
      const { method = 'GET', path = '/items', headers, hashKey, patience, onLeave } = request
      const caller = patience || onLeave ? new AbortController() : undefined
      const leave = () => caller.abort(failure('LEFT'))
      const timer = patience ? world.after(patience, leave) : undefined
      const signal = caller?.signal
      let head
      onLeave?.(leave)
      const options = { origin: 'http://orders', method, path, headers, signal, opaque: request }
      dispatch(
        { ...options, evenkeel: hashKey && { hashKey } },
        {
          onRequestStart: (controller) => signal?.addEventListener('abort', () => controller.abort(signal.reason)),
          onResponseStart(_controller, status, headers) {
            head = { status, headers }
          },
          onResponseData() {},
          onResponseEnd() {
            timer?.cancel()
            resolve(head)
          },
          onResponseError(_controller, error) {
            timer?.cancel()
            reject(error)
          },
        },
      )
    })
}

/** `evenkeel` is the module, and `options` go over the scene's. Any end but a 200 is a failure. */
export async function play({ createLoadBalancer, staticDiscovery }, scene, { options = {}, seed = 1, pace = 1 } = {}) {
  const { instances, clients = 1, from = 0, method = 'GET', patience } = scene
  const world = createWorld(seed, pace)
  const [calls, served, notes, balancers, senders] = [[], [], {}, [], []]

  const newSender = (serve, list = typeof instances === 'number' ? fleet(instances) : instances) => {
    const discovery = staticDiscovery({ orders: list })
    const random = seeded(seed * 7919 + balancers.length)
    const lb = createLoadBalancer({
      discovery,
      clock: world.clock,
      random,
      defaults: { ...scene.options, ...options },
      deadlines: scene.deadlines,
    })
    lb.events.subscribe(({ type, state }) => {
      if (type === 'lane-guard' && state === 'withdrawn') notes.withdrawn = (notes.withdrawn ?? 0) + 1
    })
    balancers.push({ lb, discovery })
    return Object.assign(senderOf(world, lb, serve), { withContext: lb.withContext })
  }
  const relist = (list) => {
    for (const { discovery } of balancers) discovery.set('orders', list)
  }
  const stage = { notes, newSender, relist }
  const serve = scene.serve(world, stage)
  const counting = (index, request) => {
    if (request.counted) served[index] = (served[index] ?? 0) + 1
    return serve(index, request)
  }
  const call = async (request = {}) => {
    const client = request.client ?? Math.floor(world.random() * clients)
    const [start, result] = [world.now(), { time: Number.POSITIVE_INFINITY, isGood: false }]
    const counted = world.seconds >= from && !request.uncounted
    if (counted) calls.push(result)
    senders[client] ??= newSender(counting)
    const head = await senders[client]({ method, patience, ...request, counted }).catch(() => undefined)
    Object.assign(result, { time: world.now() - start, isGood: head?.status === 200 })
    return head
  }
  scene.load(world, call, stage)
  await world.run(scene.seconds * 1000)

  const sum = (numbers) => numbers.reduce((total, each) => total + each, 0)
  const sorted = calls.map(({ time }) => time).sort((a, b) => a - b)
  const ended = sorted.filter(Number.isFinite)
  const figures = {
    'failed %': Number(((100 * calls.filter(({ isGood }) => !isGood).length) / calls.length).toFixed(2)),
    mean: Math.round(sum(ended) / ended.length),
    p99: Math.round(sorted[Math.floor(sorted.length * 0.99)]),
    'requests per call': Number((sum(served) / calls.length).toFixed(3)),
    ...notes,
    ...scene.note?.({ served, notes, calls: calls.length }),
  }
  for (const { lb } of balancers) void lb.close({ grace: 0 })
  await world.run(1)
  return figures
}

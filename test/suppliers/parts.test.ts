import { BehaviorSubject, firstValueFrom } from 'rxjs'
import { describe, expect, it, vi } from 'vitest'
import * as exported from '../../src/index.js'
import { balancerFor, fetchText, named, picks, reached, tally } from '../support/balancer.js'
import { backend } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'

const evenkeel = { ...exported }
const { createInstance, canarySupplier, healthSupplier, roundRobin, weighted, consistentHash } = evenkeel
const LANES = [named('v1', { version: 'v1' }), named('v2', { version: 'v2' })]
const canary = { header: 'version', default: { version: 'v1' } }
const passing = (change) => (delegate) => ({ get: (request) => delegate.get(change(request)) })
const wrapping = (builtIn) => (delegate, context) => {
  const inner = builtIn(delegate, context)
  return { name: 'wrapper', get: (request) => inner.get(request) }
}

describe('an exported strategy', () => {
  const instances = [named('a', {}, { weight: 1 }), named('b', {}, { weight: 3 }), named('c', {}, { weight: 2 })]
  const seeded = () => {
    let state = 1
    return () => (state = (state * 48_271) % 2_147_483_647) / 2_147_483_647
  }

  it.each(['roundRobin', 'random', 'weighted', 'weightedRandom', 'leastRequest', 'peakEwma', 'consistentHash'])(
    '%s chooses inside a wrapper as it does by its name',
    async (name) => {
      const wrapped = (context) => {
        const inner = evenkeel[name](context)
        return { choose: (given, request) => inner.choose(given, request) }
      }
      const sequenceOf = async (strategy) => {
        const lb = balancerFor(instances, { strategy }, { random: seeded() })
        const ids = []
        for (let call = 0; call < 60; call++) ids.push((await lb.choose('orders', { path: `/${call}` })).instanceId)
        return ids
      }
      expect(await sequenceOf(wrapped)).toEqual(
        await sequenceOf(name.replace(/[A-Z]/, (letter) => `-${letter.toLowerCase()}`)),
      )
    },
  )

  it.each([
    [roundRobin, { a: 200, b: 200 }],
    [weighted, { a: 100, b: 300 }],
  ])('takes exact turns on a list that is filtered anew for each request', async (builtIn, expected) => {
    const strategy = (context) => {
      const inner = builtIn(context)
      return {
        choose: (given, request) =>
          inner.choose(
            given.filter(({ instanceId }) => instanceId !== 'c'),
            request,
          ),
      }
    }
    expect(await picks(balancerFor(instances, { strategy }), 400)).toEqual(expected)
  })

  it('chooses nothing from an empty list', async () => {
    const strategy = (context) => ({ choose: (_, request) => weighted(context).choose([], request) })
    await expect(balancerFor(instances, { strategy }).choose('orders')).rejects.toMatchObject({ code: 'NO_INSTANCE' })
  })

  it('hashes by the key that the option names', async () => {
    const lb = balancerFor(instances, { strategy: consistentHash, consistentHash: { by: { header: 'user' } } })
    const owners = await tally(
      50,
      async (call) => (await lb.choose('orders', { path: `/${call}`, headers: { user: 'u' } })).instanceId,
    )
    expect(Object.values(owners)).toEqual([50])
  })
})

describe('an exported supplier', () => {
  it.each([
    ['canarySupplier', { canary }, ['v1']],
    ['hintSupplier', { hint: { metadataKey: 'version', value: 'v2' } }, ['v2']],
    ['apiVersionSupplier', { apiVersion: { metadataKey: 'version', default: '2' } }, ['v2']],
    ['zoneSupplier', { locality: { metadataKey: 'version', zone: 'v1' } }, ['v1']],
    ['subsetSupplier', { subset: { size: 1 } }, [expect.any(String)]],
    ['sameInstanceSupplier', { sameInstance: true }, [expect.any(String)]],
  ])('%s works as it is and inside a wrapper, and counts as its stage', async (name, options, expected) => {
    for (const step of [evenkeel[name], wrapping(evenkeel[name])]) {
      const warn = vi.fn()
      const lb = balancerFor(LANES, { ...options, suppliers: { chain: [step] } }, { logger: { warn } })
      expect([await reached(lb), warn.mock.calls]).toEqual([expected, []])
    }
  })

  it('keeps calls from a dead instance inside a wrapper', async () => {
    const chain = [wrapping(healthSupplier), wrapping(evenkeel.retryAwareSupplier)]
    const lb = balancerFor([await backend('well'), 'http://127.0.0.1:9'], { suppliers: { chain } })
    expect(await tally(100, () => fetchText(lb), 10)).toEqual({ well: 100 })
    expect(await reached(lb)).toHaveLength(1)
  })

  it('keeps its guard inside a wrapper', async () => {
    const rules = [{ percent: 50, to: { version: 'v2' }, guard: true }]
    const lb = balancerFor(LANES, { canary: { rules }, suppliers: { chain: [wrapping(canarySupplier)] } })
    expect((await lb.explain('http://orders/')).guards).toHaveLength(1)
  })

  it('says so if its option is off', async () => {
    const warn = vi.fn()
    await reached(balancerFor(LANES, { suppliers: [wrapping(canarySupplier)] }, { logger: { warn } }))
    expect(warn.mock.calls).toEqual([[expect.stringContaining('does nothing until the option canary is set')]])
  })
})

describe('request.with', () => {
  const toV2 = passing((request) => request.with({ headers: { Version: 'v2' } }))

  it('steers the suppliers below, shows so in explain, and changes nothing that is sent', async () => {
    const echo = await backend('v2', (request, response) => response.end(`v2 got ${request.headers.version}`))
    const lb = balancerFor([LANES[0], echo.with({ version: 'v2' })], { canary, suppliers: [toV2] })
    expect(await fetchText(lb, 'http://orders/', { headers: { version: 'v1' } })).toBe('v2 got v1')
    const { dropped } = (await lb.explain('http://orders/')).stages.find(({ name }) => name === 'canary')
    expect(dropped).toMatchObject([{ instance: { instanceId: 'v1' }, reason: expect.stringContaining('version=v2') }])
  })

  it('removes a header, and a mark of the context', async () => {
    const lb = balancerFor(LANES, {
      canary,
      suppliers: [passing((request) => request.with({ headers: { version: undefined } }))],
    })
    const marked = { headers: { version: 'v2' } }
    expect([await reached(lb, marked), await lb.withContext(marked, () => reached(lb))]).toEqual([['v1'], ['v1']])
  })

  it('knows what the call has tried, even if it was made before that', async () => {
    const kept = new WeakMap()
    const once = passing(
      (request) => kept.get(request) ?? kept.set(request, request.with({ path: '/other' })).get(request),
    )
    const busy = await backend('busy', (_, response) => response.writeHead(503).end('busy'))
    const options = {
      circuitBreaker: false,
      retry: { maxAttempts: 2, backoff: false },
      strategy: () => ({ choose: ([first]) => first }),
    }
    const lb = balancerFor([busy, await backend('well')], {
      ...options,
      suppliers: { chain: ['health', 'retry-aware', once] },
    })
    expect(await tally(10, () => fetchText(lb), 10)).toEqual({ well: 10 })
  })

  it.each([
    [(request) => ({ ...request }), /request\.with\(\{ … \}\)/],
    [(request) => request.with({ header: {} }), /cannot change "header", only headers, path, hashKey/],
    [(request) => request.with({ headers: new Headers() }), /headers as a plain object/],
  ])('names a wrong use, and keeps the lanes: %s', async (change, message) => {
    const error = vi.fn()
    expect(await reached(balancerFor(LANES, { canary, suppliers: [passing(change)] }, { logger: { error } }))).toEqual([
      'v1',
    ])
    expect(error).toHaveBeenCalledWith(expect.stringMatching(message))
  })
})

describe('an instance that a supplier adds', () => {
  const instanceAt = (server) => createInstance('orders', server.with({}))
  const listed = (lb) => lb.snapshot().services[0].instances.map(({ port }) => port)

  it.each([
    ['frozen', (list) => Object.freeze(list)],
    ['not frozen', (list) => list],
  ])('is chosen and called alike, and ejected if it is dead (list %s)', async (_, finish) => {
    const own = await backend('own')
    const list = finish([instanceAt(own), createInstance('orders', 'http://127.0.0.1:9')])
    const lb = balancerFor([], { suppliers: [() => ({ get: () => list })] })
    expect(await tally(100, () => fetchText(lb), 10)).toEqual({ own: 100 })
    expect(await reached(lb)).toEqual([list[0].instanceId])
    expect(listed(lb)).toEqual([own.port, 9])
  })

  it('is not one that has left the registry, or has weight 0', async () => {
    let first
    const drained = createInstance('orders', named('drained', {}, { weight: 0 }))
    const forgetful = (delegate) => ({
      get: (request) => (first ??= Object.freeze([...delegate.get(request), drained])),
    })
    const lb = balancerFor(LANES, { suppliers: [forgetful] })
    expect(await reached(lb)).toEqual(['v1', 'v2'])
    lb.discovery.set('orders', [LANES[1]])
    expect(await reached(lb)).toEqual(['v2'])
  })

  it('becomes an ordinary one once the registry lists it', async () => {
    const extra = createInstance('orders', named('extra'))
    const lb = balancerFor([LANES[0]], { suppliers: [() => ({ get: () => [extra] })] })
    await reached(lb)
    lb.discovery.set('orders', [named('extra')])
    expect(await firstValueFrom(lb.instances('orders'))).toEqual([extra])
    expect(listed(lb)).toEqual([extra.port])
  })

  it("is known for as long as the supplier's changes list it", async () => {
    const [a, b] = [await backend('a'), await backend('b')]
    const changes = new BehaviorSubject([instanceAt(a), instanceAt(b)])
    const lb = balancerFor([], { suppliers: [() => ({ changes, get: () => changes.value })] })
    lb.context('orders')
    expect(listed(lb)).toEqual([a.port, b.port])
    expect(await tally(10, () => fetchText(lb))).toEqual({ a: 5, b: 5 })
    changes.next([instanceAt(b)])
    expect(listed(lb)).toEqual([b.port])
    await lb.close()
    expect(changes.observed).toBe(false)
  })

  it('is released once no answer has held it for two minutes', async () => {
    const clock = virtualClock()
    const [a, b] = ['a', 'b'].map((id) => createInstance('orders', named(id)))
    let list = Object.freeze([a, b])
    const lb = balancerFor([], { suppliers: [() => ({ get: () => list })] }, { clock })
    await reached(lb)
    list = Object.freeze([b])
    for (let round = 0; round < 10; round++) {
      await reached(lb)
      await clock.advance(30_000)
    }
    expect(listed(lb)).toEqual([b.port])
  })

  it('is refused with its supplier if it is no instance', async () => {
    const error = vi.fn()
    const lb = balancerFor(
      [LANES[0]],
      { suppliers: [() => ({ get: () => [{ host: 'a b', port: 1 }] })] },
      { logger: { error } },
    )
    expect(await reached(lb)).toEqual(['v1'])
    expect(error).toHaveBeenCalledWith(expect.stringMatching(/supplier custom of orders failed: .*host/))
  })
})

it("does not send a retry to another lane's unhealthy instance where the lanes stand after health", async () => {
  const stable = await backend('v1', (request, response) =>
    response.writeHead(request.url === '/up' ? 200 : 503).end('v1'),
  )
  const v2 = await backend('v2', (request, response) => response.writeHead(request.url === '/up' ? 500 : 200).end('v2'))
  const lb = balancerFor([stable.with({ version: 'v1' }), v2.with({ version: 'v2' })], {
    canary,
    healthCheck: { path: '/up', interval: 20 },
    suppliers: { chain: ['health', 'canary', 'retry-aware'] },
  })
  lb.context('orders')
  await vi.waitFor(() => expect(lb.snapshot().services[0].instances[1].healthy).toBe(false))
  expect(await fetchText(lb)).toBe('v1')
})

describe('lb.context', () => {
  it('gives the options in force, frozen, and follows an update', () => {
    const lb = balancerFor(
      LANES,
      { timeout: { attempt: '2s' } },
      { zone: 'dc1', defaults: { retry: { maxAttempts: 2 } } },
    )
    const context = lb.context('ORDERS')
    expect(context.serviceId).toBe('orders')
    expect(context.options).toMatchObject({
      strategy: 'round-robin',
      locality: { zone: 'dc1' },
      timeout: { attempt: 2000, connect: 3000 },
      retry: { maxAttempts: 2, methods: ['GET', 'HEAD', 'OPTIONS'] },
      circuitBreaker: { consecutiveFailures: 5 },
    })
    expect(() => context.options.retry.statuses.push(500)).toThrow(TypeError)
    expect(() => Object.assign(context, { supplier: {} })).toThrow(TypeError)
    lb.update({ services: { orders: { strategy: 'random', retry: false, tls: { passphrase: 'hunter2' } } } })
    expect(context.options).toMatchObject({ strategy: 'random', retry: false, tls: { passphrase: '[redacted]' } })
  })

  it('gives the chain and the strategy that calls use', async () => {
    const lb = balancerFor([...LANES, named('v2b', { version: 'v2' })], { canary })
    const { supplier, loadBalancer } = lb.context('orders')
    const request = { headers: { version: 'v2' } }
    const candidates = supplier.get(request)
    expect([supplier.get().length, candidates.length]).toEqual([1, 2])
    const turns = [loadBalancer.choose(candidates), await lb.choose('orders', request), loadBalancer.choose(candidates)]
    expect(turns[0]).not.toBe(turns[1])
    expect(turns[0]).toBe(turns[2])
    expect(loadBalancer.choose([])).toBeUndefined()
  })

  it('tells of changes across an update, until the balancer closes', async () => {
    const lb = balancerFor(LANES)
    const seen = []
    lb.context('orders').supplier.changes.subscribe({
      next: ({ length }) => seen.push(length),
      complete: () => seen.push('end'),
    })
    lb.update({ defaults: { strategy: 'random' } })
    lb.discovery.set('orders', [LANES[0]])
    await lb.close()
    expect(seen).toEqual([2, 2, 1, 'end'])
  })
})

import { Subject } from 'rxjs'
import { describe, expect, it } from 'vitest'
import { createLoadBalancer, staticDiscovery } from '../../src/index.js'
import { balancer, balancerFor, fetchText, named, reached, tally } from '../support/balancer.js'
import { backend, backends } from '../support/servers.js'
import { eventually, gate } from '../support/wait.js'

const discovery = staticDiscovery()
const refusal = (options) => {
  try {
    createLoadBalancer({ discovery, ...options })
  } catch (error) {
    expect(error.code).toBe('INVALID_CONFIG')
    return error.message
  }
  throw new Error('the options were accepted')
}

describe('construction', () => {
  it.each([
    [{ stratgy: 'random' }, 'services.orders.stratgy is not an option (did you mean "strategy"?)'],
    [{ retry: { attempts: 2 } }, 'retry.attempts is not an option (did you mean "maxAttempts"?)'],
    [{ retry: { budget: { rato: 1 } } }, 'retry.budget.rato is not an option (did you mean "ratio"?)'],
    [{ retry: 3 }, 'retry must be true, false or an object (its keys are maxAttempts, '],
    [{ retry: [] }, 'retry must be true, false or an object'],
    [{ retry: { maxAttempts: 0 } }, 'maxAttempts must be a whole number from 1 to 100'],
    [{ retry: { paths: ['a'] } }, 'retry.paths[0] is not a path pattern'],
    [{ strategy: 'roundrobin' }, 'did you mean "round-robin"?'],
    [{ timeout: { total: '5 parsecs' } }, 'timeout.total must be a duration'],
    [{ timeout: { total: 0 } }, 'timeout.total must be a duration'],
    [{ timeout: 5000 }, 'timeout must be an object, or false (its keys are connect, attempt, total, idle, discovery)'],
    [{ canary: { rules: [{ to: { a: 1 } }] } }, 'canary.rules[0] needs "when" or "percent"'],
    [{ canary: { rules: [{ percent: 101, to: { a: 1 } }] } }, 'rules[0].percent must be a number from 0 to 100'],
    [{ canary: { rules: [{ percent: 1 }] } }, 'rules[0].to is required'],
    [{ canary: { rules: [{ when: { header: {} }, to: { a: 1 } }] } }, 'did you mean "headers"?'],
    [{ canary: { rules: [{ percent: 1, by: { headr: 'x' }, to: { a: 1 } }] } }, 'did you mean "header"?'],
    [{ canary: { default: ['v1'] } }, 'canary.default must be an object'],
    [{ hooks: { onCompleted() {} } }, 'did you mean "onComplete"?'],
    [{ locality: { subnet: { address: 'here' } } }, 'must be an IP address'],
    [{ suppliers: { chain: ['zones'] } }, 'did you mean "zone"?'],
    [{ tls: { ca: './ca.pem' } }, 'not the name of a file'],
    [{ tls: { key: '-----BEGIN hunter2' } }, 'tls is not usable'],
  ])('refuses %j', (orders, cause) => {
    const message = refusal({ services: { orders } })
    expect(message).toContain(cause)
    expect(message).not.toContain('hunter2')
  })

  it('reports every fault at once', () => {
    const message = refusal({ discovery: { orders: [] }, zones: 'a', default: {}, services: { a: {}, A: {} } })
    expect(message.split('\n')).toHaveLength(5)
  })

  it('needs options, and discovery among them', () => {
    expect(() => createLoadBalancer()).toThrow('Invalid options: must be an object')
    expect(() => createLoadBalancer({})).toThrow('discovery is required')
  })

  it('takes an undefined value as one left out', async () => {
    const service = {
      timeout: { attempt: undefined },
      circuitBreaker: { window: undefined },
      retry: { budget: { ratio: undefined } },
    }
    const lb = balancerFor([named('a')], service, { zone: undefined })
    expect(await lb.execute('orders', () => 'ok', { timeout: { attempt: undefined } })).toBe('ok')
  })

  it('calls a service of any name, and says when it cannot configure one', async () => {
    const lb = balancer({ discovery: staticDiscovery({ constructor: [named('a')] }), services: {} })
    expect((await lb.choose('constructor')).instanceId).toBe('a')
    expect(refusal({ services: { constructor: {} } })).toContain('services cannot have the key "constructor"')
    await expect(lb.choose('')).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' })
  })
})

describe('layers', () => {
  const attemptsWith = async (defaults, orders, call = {}) => {
    let attempts = 0
    const lb = balancerFor([named('a')], orders, { defaults })
    await lb.execute('orders', () => Promise.reject(++attempts), { method: 'PUT', ...call }).catch(() => {})
    return attempts
  }
  const retry = { maxAttempts: 4, methods: ['PUT'], backoff: false }

  it('merge field by field: built-in, defaults, service, call', async () => {
    expect(await attemptsWith({ retry }, {})).toBe(4)
    expect(await attemptsWith({ retry }, { retry: { maxAttempts: 2 } })).toBe(2)
    expect(await attemptsWith({ retry }, { retry: { maxAttempts: 2 } }, { retry: { maxAttempts: 5 } })).toBe(5)
    expect(await attemptsWith({ retry }, { retry: { methods: ['GET'] } })).toBe(1)
    expect(await attemptsWith({ retry }, { retry: true })).toBe(4)
    expect(await attemptsWith({ retry }, { retry: false })).toBe(1)
    expect(await attemptsWith({ retry: false }, { retry: { methods: ['PUT'] } })).toBe(3)
  })

  it('replace a selector whole', async () => {
    const lb = balancerFor(
      [named('a', { lane: 'x' })],
      { canary: { default: { lane: 'x' } } },
      { defaults: { canary: { default: { version: 'v1' } } } },
    )
    expect(await reached(lb)).toEqual(['a'])
  })

  it('check a call’s own options too', async () => {
    const error = await balancerFor([named('a')])
      .fetch('http://orders/', { evenkeel: { retyr: false } })
      .catch((error) => error)
    expect(error.cause.message).toContain('did you mean "retry"?')
  })
})

describe('update', () => {
  const toVersion = (version) => ({ canary: { default: { version } } })
  const fleet = [named('a', { version: 'v1' }), named('b', { version: 'v2' })]

  it('fails no call under load, and keeps statistics and connections', async () => {
    const [a, b] = await backends('a', 'b')
    let connections = 0
    for (const { server } of [a, b]) server.on('connection', () => connections++)
    const service = (round) => ({
      ...toVersion(`v${round % 2}`),
      maxConnections: 2,
      strategy: round % 3 ? 'random' : 'least-request',
      timeout: { connect: 5000 + round },
    })
    const lb = balancerFor([a.with({ version: 'v0' }), b.with({ version: 'v1' })], service(0))
    const counts = await tally(
      400,
      (call) => {
        if (call % 10 === 0) lb.update({ services: { orders: service(call / 10) } })
        return fetchText(lb)
      },
      8,
    )
    expect(counts.a + counts.b).toBe(400)
    expect(lb.snapshot().services[0].instances.map(({ attempts }) => attempts)).toEqual([counts.a, counts.b])
    expect(connections).toBeLessThanOrEqual(4)
  })

  it('lets a request finish on a pool that it replaces', async () => {
    const finish = gate()
    const a = await backend('a', ({ url }, response) =>
      url === '/slow' ? finish.then(() => response.end('slow')) : response.end('quick'),
    )
    const lb = balancerFor([a], { maxConnections: 1 })
    const slow = fetchText(lb, 'http://orders/slow')
    await eventually(() => expect(a.requests).toHaveLength(1))
    lb.update({ services: { orders: { maxConnections: 2 } } })
    expect(await fetchText(lb)).toBe('quick')
    finish.open()
    expect(await slow).toBe('slow')
  })

  it('is refused whole', async () => {
    const lb = balancerFor(fleet, toVersion('v1'))
    await Promise.allSettled([lb.choose('orders'), lb.choose('other')])
    const events = []
    lb.events.subscribe(({ type }) => events.push(type))
    for (const other of [{ stratgy: 'random' }, { strategy: () => JSON.parse('{') }]) {
      expect(() => lb.update({ services: { orders: toVersion('v2'), other } })).toThrow(
        expect.objectContaining({ code: 'INVALID_CONFIG' }),
      )
    }
    expect(() => lb.update({ logger: console })).toThrow('logger cannot change')
    expect(await reached(lb)).toEqual(['a'])
    expect(events).toEqual(Array(3).fill('options-refused'))
  })

  it('changes only the services that it names', async () => {
    const lb = balancerFor(fleet, toVersion('v1'))
    lb.update({ services: { other: {} } })
    expect(await reached(lb)).toEqual(['a'])
    lb.update({ services: { ORDERS: toVersion('v2') } })
    expect(await reached(lb)).toEqual(['b'])
    lb.update({ services: { orders: null } })
    expect(await reached(lb)).toEqual(['a', 'b'])
  })

  it('moves to another discovery, and closes the old one', async () => {
    let closed = 0
    const lb = balancer({ discovery: { ...staticDiscovery({ orders: [fleet[0]] }), close: () => void closed++ } })
    await lb.choose('orders')
    lb.update({ discovery: staticDiscovery({ orders: [fleet[1]] }) })
    expect([await reached(lb), closed]).toEqual([['b'], 1])
  })

  it('tells a source that is down from a version that is refused', () => {
    const lb = balancerFor(fleet)
    const events = []
    lb.events.subscribe(({ type }) => events.push(type))
    const source = new Subject()
    lb.follow(source)
    source.next(new Error('unreadable'))
    source.error(new Error('down'))
    expect(events).toEqual(['options-refused', 'options-unavailable'])
  })

  it('follows whole documents, keeps the last good one and keeps hooks from code', async () => {
    let starts = 0
    const lb = balancerFor(fleet, { ...toVersion('v1'), hooks: { onStart: () => starts++ } })
    const source = new Subject()
    const stop = lb.follow(source)
    source.next({ services: { Orders: toVersion('v2') } })
    source.next(new Error('unreadable'))
    source.next({ services: { orders: { stratgy: 1 } } })
    expect(await reached(lb)).toEqual(['b'])
    source.next({})
    expect(await reached(lb)).toEqual(['a', 'b'])
    await lb.execute('orders', () => {})
    stop()
    expect([starts, source.observed]).toEqual([1, false])
  })
})

import { AsyncLocalStorage } from 'node:async_hooks'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { gzipSync } from 'node:zlib'
import { describe, expect, it, onTestFinished } from 'vitest'
import { balancerFor, fetchText } from '../support/balancer.js'
import { recordingLogger } from '../support/logger.js'
import { backend, backends } from '../support/servers.js'
import { gate } from '../support/wait.js'

const inOrder = () => ({ choose: (instances) => instances[0] })

class Recorder {
  story = []
  onStart({ attempt }) {
    this.story.push(`start ${attempt}`)
  }
  onChosen({ instance }) {
    this.story.push(`chosen ${instance.instanceId}`)
  }
  onComplete({ status, statusCode, error }) {
    this.story.push(`${status} ${error?.code ?? statusCode ?? error}`)
  }
}

describe('hooks', () => {
  it('fire once for each attempt', async () => {
    const [a, b, c] = await backends('a', 'b', 'c')
    await a.stop()
    b.handler = (_, response) => response.writeHead(503).end()
    const hooks = new Recorder()
    await fetchText(balancerFor([a, b, c], { hooks, strategy: inOrder }))
    expect(hooks.story).toEqual([
      'start 1',
      'chosen a',
      'failed ECONNREFUSED',
      'start 2',
      'chosen b',
      'success 503',
      'start 3',
      'chosen c',
      'success 200',
    ])
  })

  it('report an attempt without an instance as discarded', async () => {
    const hooks = new Recorder()
    await fetchText(balancerFor([], { hooks })).catch(() => {})
    expect(hooks.story).toEqual(['start 1', 'discarded NO_INSTANCE'])
  })

  it('report a broken body as failed, and it is not retried', async () => {
    const a = await backend('a', (request, response) => response.write('x', () => request.socket.end()))
    const hooks = new Recorder()
    await expect(fetchText(balancerFor([a], { hooks }))).rejects.toThrow('terminated')
    expect(hooks.story).toEqual(['start 1', 'chosen a', 'failed UND_ERR_SOCKET'])
  })

  it('never break a request, and neither does a transformer or a logger', async () => {
    const logger = recordingLogger()
    const fail = () => JSON.parse('{')
    const reject = async () => fail()
    const service = { hooks: [{ onStart: fail, onChosen: reject }, { onComplete: fail }], transformers: [fail, reject] }
    expect(await fetchText(balancerFor(await backends('a'), service, { logger }))).toBe('a')
    expect(logger.lines.filter((line) => line.startsWith('error'))).toHaveLength(5)
    expect(await fetchText(balancerFor(await backends('a'), service, { logger: { error: fail, debug: fail } }))).toBe(
      'a',
    )
  })

  it('are mirrored on diagnostics_channel', async () => {
    const seen = []
    const listener = (_, name) => seen.push(name.slice('evenkeel:'.length))
    for (const name of ['event', 'call:start', 'attempt:start', 'attempt:chosen', 'attempt:complete', 'call:end']) {
      subscribe(`evenkeel:${name}`, listener)
      onTestFinished(() => void unsubscribe(`evenkeel:${name}`, listener))
    }
    await fetchText(balancerFor(await backends('a')))
    expect(seen).toEqual(['event', 'call:start', 'attempt:start', 'attempt:chosen', 'attempt:complete', 'call:end'])
  })
})

describe('transformers', () => {
  it('see each attempt’s instance, start from the caller’s request, and run in the caller’s context', async () => {
    const [a, b] = await backends('a', 'b')
    a.handler = (_, response) => response.writeHead(503).end()
    const user = new AsyncLocalStorage()
    const transformers = [
      async (outgoing, { instanceId }) => void (outgoing.path = `/${await instanceId}${outgoing.path}`),
      ({ headers }) => void (headers.trail += `,${user.getStore()}`),
    ]
    const lb = balancerFor([a, b], { transformers, strategy: inOrder, maxConnections: 1 })
    await Promise.all(
      ['ann', 'bob'].map((name) =>
        user.run(name, () => fetchText(lb, `http://orders/${name}`, { headers: { Trail: 'x' } })),
      ),
    )
    expect(b.requests.map(({ url, headers }) => `${url} ${headers.trail}`).sort()).toEqual([
      '/b/ann x,ann',
      '/b/bob x,bob',
    ])
  })

  it('cannot send a request that was aborted while they ran', async () => {
    const a = await backend('a')
    const [entered, proceed] = [gate(), gate()]
    const lb = balancerFor([a], { transformers: () => entered.open() ?? proceed })
    const controller = new AbortController()
    const call = lb.fetch('http://orders/aborted', { signal: controller.signal })
    await entered
    controller.abort()
    await expect(call).rejects.toThrow('aborted')
    proceed.open()
    await fetchText(lb)
    expect(a.requests.map(({ url }) => url)).toEqual(['/'])
  })
})

describe('fallback', () => {
  it('stands in for an error, with the cause', async () => {
    const lb = balancerFor([], { fallback: async (error, { path }) => ({ code: error.code, path }) })
    expect(await (await lb.fetch('http://orders/x')).json()).toEqual({ code: 'NO_INSTANCE', path: '/x' })
    expect(await lb.execute('orders', () => 'real')).toEqual({ code: 'NO_INSTANCE' })
  })

  it.each([
    ['data', { status: 503, headers: { 'x-from': 'fallback' }, body: 'later' }],
    ['a Response', () => new Response('later', { status: 503, headers: { 'x-from': 'fallback' } })],
  ])('may be %s', async (_kind, fallback) => {
    const lb = balancerFor([], { fallback })
    for (const response of [await lb.fetch('http://orders/'), await lb.fetch('http://orders/')]) {
      expect([response.status, response.headers.get('x-from'), await response.text()]).toEqual([
        503,
        'fallback',
        'later',
      ])
    }
  })

  it.each([
    [() => undefined],
    [() => JSON.parse('{')],
    [() => Promise.reject(new Error('no'))],
    [{ body: 'only for HTTP' }],
  ])('lets the error through with %o', async (fallback) => {
    await expect(balancerFor([], { fallback }).execute('orders', () => {})).rejects.toMatchObject({
      code: 'NO_INSTANCE',
    })
  })

  it('may be fetched, compressed, from elsewhere', async () => {
    const text = 'spare '.repeat(100_000)
    const spare = await backend('spare', (_, response) =>
      response.setHeader('content-encoding', 'gzip').end(gzipSync(text)),
    )
    expect(await fetchText(balancerFor([], { fallback: () => fetch(spare.url) }))).toBe(text)
  })

  it('streams, and stops when the caller does', async () => {
    const closed = gate()
    const spare = await backend('spare', (_, response) => response.on('close', closed.open).write('first'))
    const reader = (
      await balancerFor([], { fallback: () => fetch(spare.url) }).fetch('http://orders/')
    ).body.getReader()
    expect(Buffer.from((await reader.read()).value).toString()).toBe('first')
    await Promise.all([reader.cancel(), closed])
  })

  it('is not used for a response or an abort', async () => {
    const a = await backend('a', ({ url }, response) => url === '/hang' || response.writeHead(500).end('real'))
    const lb = balancerFor([a], { fallback: () => 'fallback' })
    expect(await fetchText(lb)).toBe('real')
    const controller = new AbortController()
    const call = lb.execute('orders', () => new Promise(() => controller.abort('enough')), {
      signal: controller.signal,
    })
    await expect(call).rejects.toBe('enough')
  })
})

import { once } from 'node:events'
import { createServer } from 'node:net'
import { Agent, fetch } from 'undici'
import { describe, expect, it, onTestFinished } from 'vitest'
import { balancerFor, fetchText, named, reached, tally } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { eject, refused } from '../support/faults.js'
import { backend, backends } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually } from '../support/wait.js'

const inOrder = () => ({ choose: (instances) => instances[0] })
const numbered = (count) => Array.from({ length: count }, (_, index) => named(`i${index}`))

/** The ids that one call tries. `failure(id)` gives an instance's error, or nothing if it answers. */
async function trail(lb, failure, options = {}) {
  const ids = []
  const action = ({ instanceId }) => ids.push(instanceId) && failure(instanceId) && Promise.reject(failure(instanceId))
  await lb.execute('orders', action, options).catch(() => {})
  return ids
}

describe('a failover that sent nothing', () => {
  it.each([
    [10, undefined, 10],
    [200, undefined, 101],
    [1, undefined, 3],
    [10, { maxAttempts: 3 }, 3],
    [10, false, 1],
  ])('among %i dead instances, with retry %j, is made until attempt %i', async (count, retry, attempts) => {
    expect(await trail(balancerFor(numbered(count), { retry }), refused)).toHaveLength(attempts)
  })

  it('counts again once such failovers have taken 15 s', async () => {
    const clock = virtualClock()
    const lb = balancerFor(numbered(20), {}, { clock })
    let attempts = 0
    const blackHole = () => new Promise((_, reject) => ++attempts && clock.after(3000, () => reject(refused())))
    await Promise.allSettled([lb.execute('orders', blackHole), clock.advance(60_000)])
    expect(attempts).toBe(5)
  })

  it.each([
    ['is closed', (socket) => socket.once('data', () => socket.end())],
    ['is reset', (socket) => socket.once('data', () => socket.resetAndDestroy())],
    ['gets plain text', (socket) => socket.on('error', () => {}).end('HTTP/1.1 400 Bad Request\r\n\r\n')],
  ])('is known through an agent of the user’s when the TLS handshake %s', async (_, behave) => {
    const authority = certificateAuthority()
    const broken = createServer(behave)
    await once(broken.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => void broken.close())
    const misnamed = await backend('misnamed', undefined, { tls: authority.issue('other.test') })
    const good = await backend('good', undefined, { tls: authority.issue('127.0.0.1') })
    const lb = balancerFor([`https://127.0.0.1:${broken.address().port}`, misnamed, good], { strategy: inOrder })
    const dispatcher = new Agent({ connect: { ca: authority.ca } }).compose(lb.interceptor)
    expect(await (await fetch('http://orders/', { method: 'POST', body: 'x', dispatcher })).text()).toBe('good')
  })
})

describe('the next attempt', () => {
  const service = { strategy: inOrder, retry: { backoff: false } }
  const idempotent = { idempotent: true }

  it('goes to an ejected instance before one that has just failed, and then back', async () => {
    const lb = balancerFor([named('dead'), named('gone'), named('busy')], service)
    await eject(lb, ['dead', 'gone'])
    const failure = (id) => (id === 'busy' ? new Error('busy') : refused())
    expect(await trail(lb, failure, idempotent)).toEqual(['busy', 'dead', 'gone', 'busy', 'busy'])
  })

  it('saves every GET of a rolling restart', async () => {
    const [a, b] = await backends('a', 'b')
    const lb = balancerFor([a, b])
    await eject(lb, ['a'])
    b.handler = (_, response) => response.writeHead(503).end()
    expect(await tally(10, () => fetchText(lb))).toEqual({ a: 10 })
  })

  it('passes over an instance whose latest call failed', async () => {
    const lb = balancerFor([named('a'), named('b'), named('c')], service)
    const failure = (id) => id !== 'c' && new Error('busy')
    expect(await trail(lb, failure, idempotent)).toEqual(['a', 'b', 'c'])
    expect(await trail(lb, failure, idempotent)).toEqual(['a', 'c'])
  })

  it('takes an address as tried under every id and spelling', async () => {
    const at = (instanceId, host) => ({ instanceId, host, port: 9 })
    const fleet = [at('old', '::1'), at('new', '0:0:0:0:0:0:0:1'), at('scoped', '::1%lo'), at('other', '127.0.0.1')]
    expect(await trail(balancerFor(fleet, service), (id) => id !== 'other' && refused())).toEqual(['old', 'other'])
  })
})

describe('a lane that cannot be reached', () => {
  const metadata = { version: 'v2', hint: 'v2', API_VERSION: '2' }
  const headers = { version: 'v2', 'x-sc-lb-hint': 'v2' }
  const rule = { when: { headers: { version: 'v2' } }, to: { version: 'v2' } }
  async function lanes(service) {
    const [usual, canary] = await backends('usual', 'canary')
    const lb = balancerFor([usual, canary.with(metadata)], service)
    const call = (method = 'POST') =>
      fetchText(lb, 'http://orders/', { method, headers }).catch(({ cause }) => cause.code)
    return { lb, usual, canary, call }
  }

  it.each([
    [{ canary: { rules: [rule] } }, 'usual'],
    [{ canary: { rules: [rule] }, circuitBreaker: false }, 'usual'],
    [{ canary: { rules: [rule] }, circuitBreaker: { failFast: true } }, 'usual'],
    [{ canary: { header: 'version' } }, 'usual'],
    [{ hint: true }, 'usual'],
    [{ apiVersion: { header: 'version', fallback: true } }, 'usual'],
    [{ canary: { rules: [{ ...rule, fallback: false }] } }, 'ECONNREFUSED'],
    [{ apiVersion: { header: 'version' } }, 'ECONNREFUSED'],
  ])('under %j gives %s', async (service, answer) => {
    const { canary, call } = await lanes(service)
    expect(await call()).toBe('canary')
    await canary.stop()
    expect(await tally(10, () => call())).toEqual({ [answer]: 10 })
  })

  it('is passed over by choose once its health checks get no answer, and explain says so', async () => {
    const { lb, canary } = await lanes({ canary: { rules: [rule] }, healthCheck: { interval: 20 } })
    await canary.stop()
    await eventually(async () => expect(await reached(lb, { headers })).toEqual(['usual']))
    const { stages } = await lb.explain('http://orders/', { headers })
    expect(stages[1].dropped[0].reason).toContain('which cannot be reached, so it goes to the default lane')
  })

  it('includes one that hangs up on every request', async () => {
    const { canary, call } = await lanes({ canary: { rules: [rule] } })
    canary.handler = (request) => request.socket.destroy()
    expect(await tally(10, () => call('GET'))).toEqual({ usual: 10 })
  })

  it('is not one that answers with errors', async () => {
    const { canary, usual, call } = await lanes({ canary: { rules: [rule] }, retry: { backoff: false } })
    canary.handler = (_, response) => response.writeHead(503).end('busy')
    expect([await tally(10, () => call('GET')), usual.requests]).toEqual([{ busy: 10 }, []])
  })
})

it('hedges every GET from an instance that hangs, on real sockets and with no option set', async () => {
  const servers = await backends('a', 'b', 'c')
  const lb = balancerFor(servers)
  await tally(100, () => fetchText(lb))
  servers[0].handler = () => {}
  const answers = await tally(60, () => fetchText(lb), 60)
  expect(answers.b + answers.c).toBe(60)
  expect(lb.snapshot().services[0].instances[0]).toMatchObject({ ejectedAs: 'silent', inFlight: 0, failures: 0 })
})

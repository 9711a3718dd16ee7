import { execFile, fork } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, it, onTestFinished } from 'vitest'
import { balancerFor, fetchText, tally } from '../support/balancer.js'
import { backend, backends, readBody } from '../support/servers.js'
import { eventually } from '../support/wait.js'

const fixture = (name) => join(import.meta.dirname, 'fixtures', name)
const runNode = async (...args) => (await promisify(execFile)(process.execPath, args)).stdout

async function backendProcess(name, port = 0) {
  const child = fork(fixture('backend.mjs'), [name, port], { execArgv: [] })
  onTestFinished(() => void child.kill('SIGKILL'))
  const [bound] = await once(child, 'message')
  return { child, port: bound, url: `http://127.0.0.1:${bound}` }
}

it('loses no GET to a SIGKILL under load, and uses the instance again once it is back', async () => {
  const [a, b, c] = await Promise.all(['a', 'b', 'c'].map((name) => backendProcess(name)))
  const lb = balancerFor([a.url, b.url, c.url])
  const answers = { a: 0, b: 0, c: 0, revived: 0 }
  const failures = []
  let running = true
  const load = Array.from({ length: 32 }, async () => {
    while (running)
      await fetchText(lb).then(
        (name) => answers[name]++,
        (error) => failures.push(error),
      )
  })
  await eventually(() => expect(answers.c).toBeGreaterThan(100))
  c.child.kill('SIGKILL')
  await eventually(() => expect(lb.snapshot().services[0].instances[2].breaker).toBe('open'))
  await backendProcess('revived', c.port)
  await eventually(() => expect(answers.revived).toBeGreaterThan(100), 40_000)
  running = false
  await Promise.all(load)
  expect(failures).toEqual([])
})

const post = (lb, id) =>
  lb.fetch('http://orders/', { method: 'POST', body: String(id) }).then(
    (response) => response.text(),
    () => 'failed',
  )

it('loses no POST to an instance that refuses connections', async () => {
  const [a, b, c] = await backends('a', 'b', 'c')
  await c.stop()
  const lb = balancerFor([a, b, c])
  expect(Object.keys(await tally(600, (id) => post(lb, id), 32)).sort()).toEqual(['a', 'b'])
})

it('sends no POST twice when an instance reads it and drops the connection', async () => {
  const arrived = []
  const reading = (then) => async (request, response) => arrived.push(String(await readBody(request))) && then(response)
  const [a, b] = [
    await backend(
      'a',
      reading((response) => response.end('ok')),
    ),
    await backend(
      'b',
      reading((response) => response.destroy()),
    ),
  ]
  const lb = balancerFor([a, b])
  const { ok, failed } = await tally(300, (id) => post(lb, id), 8)
  expect([arrived.length, new Set(arrived).size]).toEqual([300, 300])
  expect([ok, failed]).toEqual([a.requests.length, b.requests.length])
  expect(failed).toBeGreaterThan(0)
})

it('makes no storm when every instance answers 503, and callers can read the body', async () => {
  const servers = await Promise.all(
    ['a', 'b', 'c'].map((name) => backend(name, (_, response) => response.writeHead(503).end('busy'))),
  )
  const lb = balancerFor(servers)
  const answers = await tally(
    2000,
    () => lb.fetch('http://orders/').then(async (response) => `${response.status} ${await response.text()}`),
    32,
  )
  expect(answers).toEqual({ '503 busy': 2000 })
  expect(servers.flatMap(({ requests }) => requests).length / 2000).toBeLessThanOrEqual(1.3)
})

it('spreads strictly alternating canary and ordinary requests evenly, and never crosses', async () => {
  const [a, b, x, y] = await backends('a', 'b', 'x', 'y')
  const canary = { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'v2' } }] }
  const lb = balancerFor([a, x.with({ version: 'v2' }), b, y.with({ version: 'v2' })], { canary })
  const answers = await tally(400, async (call) => {
    const gray = String(call % 2 === 0)
    return `${gray} ${await fetchText(lb, 'http://orders/', { headers: { gray } })}`
  })
  expect(answers).toEqual({ 'false a': 100, 'false b': 100, 'true x': 100, 'true y': 100 })
})

it.each(['close', 'idle'])('lets the process exit by itself within a second: %s', async (mode) => {
  const a = await backend(
    'a',
    ({ url }, response) => url === '/hang' || response[url === '/stream' ? 'write' : 'end']('a'),
  )
  a.server.keepAliveTimeout = 600_000
  const dead = await backend('dead')
  await dead.stop()
  expect(await runNode(fixture('exit.mjs'), mode, a.url, dead.url)).toBe('')
})

it('keeps memory and watches bounded under 100,000 distinct header values and unknown services', async () => {
  const { growth, watches } = JSON.parse(
    await runNode('--expose-gc', fixture('cardinality.mjs'), (await backend('a')).url),
  )
  expect(watches).toEqual({ open: 0, most: 101, ofOrders: 1 })
  // The hash's 65,536 slots fill up, which takes about 3 MB. A leak of 50 bytes a value would pass the bound.
  expect(growth).toBeLessThan(8_000_000)
}, 180_000)

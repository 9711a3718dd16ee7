import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { promisify } from 'node:util'
import { expect, it, onTestFinished } from 'vitest'
import { consulDiscovery } from '../../src/registries/consul/index.js'
import { startFakeConsul } from '../registries/consul/fake-agent.mjs'
import { balancer, fetchText, tally } from '../support/balancer.js'
import { ROOT } from '../support/docs.js'
import { backend } from '../support/servers.js'
import { eventually } from '../support/wait.js'

const run = async (name) =>
  (await promisify(execFile)(process.execPath, [`examples/${name}`], { cwd: ROOT })).stdout.trimEnd().split('\n')

it('carries a mark through a service that has no such lane', async () => {
  const journeys = ['gray: false  A(prod) → B(prod) → C(prod)', 'gray: true   A(gray) → B(prod) → C(gray)']
  expect(await run('canary-chain.mjs')).toEqual([...journeys, ...journeys])
})

it('sends a laptop its developer’s requests and no others', async () => {
  expect(await run('laptop-lane.mjs')).toEqual([
    'ana: ana’s laptop',
    'ben: ben’s laptop',
    'carl: shared orders',
    'unmarked: shared orders',
  ])
})

it('runs a service with a fake of Consul, withdraws its bad canary, and stops without losing a call', async () => {
  const consul = await startFakeConsul()
  const registry = consulDiscovery({ url: consul.url })
  const lb = balancer({ discovery: registry })
  onTestFinished(() => lb.close().then(() => consul.stop()))
  const [stable, canary] = [
    await backend('stable'),
    await backend('canary', (_, response) => response.writeHead(500).end('canary')),
  ]
  for (const [{ host, port }, version] of [
    [stable, 'v1'],
    [canary, 'v2'],
  ])
    await registry.register({ serviceId: 'orders', host, port, metadata: { version } })

  const env = { ...process.env, CONSUL_URL: consul.url, PORT: 0, ADMIN_PORT: 0, SHUTDOWN_WAIT: '1s' }
  const child = spawn(process.execPath, ['examples/production.mjs'], {
    cwd: ROOT,
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  onTestFinished(() => void child.kill('SIGKILL'))
  const lines = []
  createInterface(child.stdout).on('line', (line) => lines.push(JSON.parse(line)))
  await eventually(() => expect(lines.at(-1)).toMatchObject({ msg: 'listening' }))
  const admin = `http://127.0.0.1:${lines.at(-1).adminPort}`

  const call = () => fetchText(lb, 'http://shop/', { headers: { 'x-request-id': 'seven' } })
  while (!lines.some(({ event }) => event === 'lane-guard')) await tally(50, call, 5)
  expect(stable.requests[0].headers).toMatchObject({
    'x-request-id': 'seven',
    'x-evenkeel-timeout-ms': expect.any(String),
  })
  expect(await fetchText(lb, `${admin}/metrics`)).toMatch(
    /evenkeel_lane_guard{serviceId="orders",lane="version=v2"} [12]/,
  )
  expect(await fetchText(lb, admin)).toContain('Needs attention')

  const [exited, underWay] = [once(child, 'close'), tally(20, call, 20)]
  child.kill('SIGTERM')
  expect(Object.values(await underWay).reduce((sum, count) => sum + count)).toBe(20)
  expect([await exited, lines.at(-1)]).toMatchObject([[0, null], { msg: 'stopped', deregistered: true, drained: true }])
})

import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it, onTestFinished } from 'vitest'
import { balancerFor, fetchText } from '../../support/balancer.js'
import { codeBlocks } from '../../support/docs.js'
import { backend } from '../../support/servers.js'
import { mavenFixture } from '../support/install.mjs'
import { startSpring } from '../support/server.mjs'

const FIXTURE = new URL('fixtures/spring-peer', import.meta.url)

it('a Spring service with the docs’ lines passes the deadline and the retry mark on', async () => {
  const { code } = codeBlocks('docs/propagation.md').find(({ language }) => language === 'java')
  expect(readFileSync(join(FIXTURE.pathname, 'src/main/java/interop/Deadlines.java'), 'utf8')).toContain(code)
  const stock = await backend('stock')
  const properties = { 'spring.cloud.discovery.client.simple.instances.stock[0].uri': stock.url }
  const peer = await startSpring(join(await mavenFixture(FIXTURE), 'spring-peer.jar'), properties, {
    readyPath: '/hello',
  })
  onTestFinished(() => peer.stop())
  const lb = balancerFor([peer.url], {}, { deadlines: true })
  const call = () => fetchText(lb, 'http://orders/call/stock')

  expect(await lb.withContext({ timeout: '20s', headers: { 'x-evenkeel-retry': '1' } }, call)).toBe('stock')
  expect(await (await fetch(`${peer.url}/call/stock`)).text()).toBe('stock')
  expect((await fetch(`${peer.url}/call/stock`, { headers: { 'x-evenkeel-timeout-ms': '0' } })).status).toBe(500)
  expect(stock.requests.map(({ headers }) => [headers['x-evenkeel-timeout-ms'], headers['x-evenkeel-retry']])).toEqual([
    [expect.toSatisfy((left) => left > 1000 && left <= 20_000), '1'],
    [undefined, undefined],
  ])
}, 600_000)

import { onTestFinished } from 'vitest'
import { startFakeConsul } from '../registries/consul/fake-agent.mjs'
import { testDocs } from '../support/docs.js'
import { backend, freePort } from '../support/servers.js'

/** Runs beside the application: it finds `shop` in the registry, and calls it. */
const visitor = (consul) => `
import assert from 'node:assert'
import { consulDiscovery } from 'evenkeel/consul'

const finder = createLoadBalancer({ discovery: consulDiscovery({ url: '${consul}' }) })
finder.instances('shop').subscribe(async (instances) => {
  if (instances.length === 0) return
  for (const path of ['items', 'raw']) assert.equal(await (await finder.fetch('http://shop/' + path)).text(), 'keel')
  process.exit()
})
`

testDocs(
  'docs/nestjs.md',
  async () => {
    const agent = await startFakeConsul()
    onTestFinished(() => agent.stop())
    const { port } = await backend('a', (_, response) => response.setHeader('content-type', 'text/plain').end('keel'))
    const url = `http://127.0.0.1:${agent.port}`
    const body = JSON.stringify({ Name: 'orders', Address: '127.0.0.1', Port: port })
    await fetch(`${url}/v1/agent/service/register`, { method: 'PUT', body })
    return { replace: { 'http://127.0.0.1:8500': url, '(3000,': `(${await freePort()},` }, prelude: visitor(url) }
  },
  'ts',
)

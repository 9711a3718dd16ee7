import { expect, test } from 'vitest'
import { watching } from '../../registries/registration/watching.js'
import { balancer, fetchText } from '../../support/balancer.js'
import { testDocs } from '../../support/docs.js'
import { backend, backends } from '../../support/servers.js'
import { dns } from './drivers/dns.mjs'
import { running } from './running.js'

const registry = running(dns)
const hostsOf = (instances) => instances.map(({ host }) => host)

test('reads the addresses of a headless service, and counts a host with two families once', async () => {
  await registry.configure(
    'pods',
    'host-record=pods.test,127.0.1.2,::1',
    'host-record=pods.test,127.0.1.1',
    'host-record=six.test,::1',
  )
  const client = registry.client({ port: 80, services: { Six: { port: 81, secure: true } } })
  expect(hostsOf(await watching(client, 'pods').ports(80, 80))).toEqual(['127.0.1.1', '127.0.1.2'])
  expect(await watching(client, 'six').ports(81)).toMatchObject([{ host: '::1', secure: true }])
  expect(hostsOf(await watching(registry.client({ port: 80, family: 6 }), 'pods').ports(80))).toEqual(['::1'])
  await watching(registry.client({ port: 80, family: 4 }), 'six').ports()
  expect(await client.services()).toEqual(['Six'])
})

test('uses the best priority that can be reached, and comes back to it', async () => {
  const [main, spare] = await backends('main', 'spare')
  await registry.configure(
    'tiers',
    `srv-host=tiers.test,here.test,${main.port},1,5`,
    `srv-host=tiers.test,here.test,${spare.port},2,5`,
  )
  const seen = watching(registry.client(), 'tiers')
  expect(await seen.ports(main.port)).toMatchObject([{ weight: 5, metadata: { target: 'here.test', priority: '1' } }])
  await main.stop()
  await seen.ports(spare.port)
  await main.restart()
  await seen.ports(main.port)
})

test('calls a full SRV name that is given in an lb:// URL', async () => {
  await registry.configure('full', `srv-host=_http._tcp.full.test,here.test,${(await backend('a')).port}`)
  const lb = balancer({ discovery: registry.client({ name: undefined }) })
  expect(await fetchText(lb, 'lb://_http._tcp.full.test/')).toBe('a')
})

test('reads an answer that is too long for one datagram', async () => {
  const ports = Array.from({ length: 200 }, (_, index) => 9001 + index)
  await registry.configure('many', ...ports.map((port) => `srv-host=many.test,here.test,${port}`))
  await watching(registry.client(), 'many').ports(...ports)
})

test('takes the target "." for no instances, and a refusal for a failure', async () => {
  await registry.configure('none', 'srv-host=none.test')
  await watching(registry.client(), 'none').ports()
  // dnsmasq has no server to pass this on to.
  const refused = watching(registry.client({ name: '{service}.example' }), 'orders')
  expect((await refused.failed()).message).toContain('orders.example')
  expect(refused.lists).toEqual([])
})

testDocs('docs/registries/dns.md', async () => {
  await registry.configure(
    'docs',
    'srv-host=_http._tcp.orders.shop.test,here.test,8080',
    'host-record=search.shop.test,127.0.0.1',
  )
  return { replace: { '127.0.0.1:5353': registry.options.servers } }
})

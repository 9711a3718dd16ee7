// Developers add their laptops to a shared environment. Each gets their own marked requests, and nobody else's.
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { serve } from './serve.mjs'

// This stands for the shared registry. With a real one, a laptop joins by
// `registry.register({ serviceId: 'orders', port, metadata: { developer: 'ana' } })`.
const discovery = staticDiscovery()

// The header picks a developer's instance. Everything else goes to the instances that have no developer.
const canary = { header: 'x-developer', metadataKey: 'developer', default: { developer: null } }
const balancer = () => createLoadBalancer({ discovery, defaults: { canary } })

const shop = balancer()
discovery.set('shop', [await serve(shop, async () => (await shop.fetch('http://orders/')).text())])
discovery.set('orders', [
  await serve(balancer(), () => 'shared orders'),
  { url: await serve(balancer(), () => 'ana’s laptop'), metadata: { developer: 'ana' } },
  { url: await serve(balancer(), () => 'ben’s laptop'), metadata: { developer: 'ben' } },
])

const edge = balancer()
for (const developer of ['ana', 'ben', 'carl', undefined]) {
  const headers = developer ? { 'x-developer': developer } : {}
  const answers = await Promise.all(
    Array.from({ length: 20 }, async () => (await edge.fetch('http://shop/', { headers })).text()),
  )
  console.log(`${developer ?? 'unmarked'}: ${[...new Set(answers)].join(', ')}`)
}

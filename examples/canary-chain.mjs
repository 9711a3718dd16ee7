// A → B → C, with gray instances of only A and C. The mark passes through B, and no call site mentions it.
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { serve } from './serve.mjs'

const discovery = staticDiscovery()
const canary = { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'gray' } }] }

/** Each instance has a balancer of its own, as it would in a process of its own. */
async function start(name, version, next) {
  const lb = createLoadBalancer({ discovery, defaults: { canary } })
  const callNext = async () => (next ? ` → ${await (await lb.fetch(`http://${next}/`)).text()}` : '')
  return { url: await serve(lb, async () => `${name}(${version})${await callNext()}`), metadata: { version } }
}

discovery.set('a', [await start('A', 'prod', 'b'), await start('A', 'gray', 'b')])
discovery.set('b', [await start('B', 'prod', 'c')])
discovery.set('c', [await start('C', 'prod'), await start('C', 'gray')])

const edge = createLoadBalancer({ discovery, defaults: { canary } })
for (const gray of ['false', 'true', 'false', 'true']) {
  console.log(`gray: ${gray}`.padEnd(12), await (await edge.fetch('http://a/', { headers: { gray } })).text())
}

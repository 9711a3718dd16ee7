// lb.fetch beside the built-in fetch, each called the same way. The built-in one takes the same backends in turn.
import { createLoadBalancer, staticDiscovery } from 'evenkeel'
import { Agent } from 'undici'
import { certificateAuthority } from '../../test/support/certificates.mjs'
import { REPLY, startBackends } from '../support/backends.mjs'
import { interleave, ratio, throughput } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

const { id } = JSON.parse(REPLY)
const { ca, issue } = certificateAuthority()
const HEADERS = { Accept: 'application/json', Authorization: 'Bearer token', 'X-Request-Id': '7' }
const withInit = (init) => (fetch, url, more) => fetch(url, { ...init(), ...more })

const CASES = [
  { name: 'small JSON reply', atLeast: 1.3, call: (fetch, url) => fetch(url) },
  { name: 'with a signal of its own', call: withInit(() => ({ signal: new AbortController().signal })) },
  { name: 'with Headers', call: withInit(() => ({ headers: new Headers(HEADERS) })) },
  { name: 'with bytes', call: withInit(() => ({ method: 'POST', body: Buffer.from(REPLY) })) },
  { name: 'with URLSearchParams', call: withInit(() => ({ method: 'POST', body: new URLSearchParams({ id }) })) },
  { name: 'over TLS', backend: { tls: issue('127.0.0.1') }, call: withInit(() => ({})) },
  { name: 'with a Request', call: (fetch, url) => fetch(new Request(url, { headers: HEADERS })) },
  {
    name: 'with a Request that has a body',
    call: (fetch, url) => fetch(new Request(url, { method: 'POST', headers: HEADERS, body: REPLY })),
  },
  { name: 'gzip reply of 4 KB', backend: { gzip: true, size: 4096 }, call: (fetch, url) => fetch(url) },
  {
    name: 'reply of 256 KB',
    backend: { size: 256 * 1024 },
    count: 300,
    call: (fetch, url) => fetch(url),
  },
]

export async function run({ quick }) {
  for (const { name, call, backend = {}, count = 1500, atLeast = 0.9 } of CASES) {
    const { urls, stop } = await startBackends([backend, backend, backend])
    const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: urls }), defaults: { tls: { ca } } })
    // The built-in fetch has no other way to trust an authority.
    const dispatcher = backend.tls && new Agent({ connect: { ca } })
    const rate = (send) => () =>
      throughput(
        async (index) => {
          const response = await send(index)
          if (response.status !== 200 || (await response.json()).id !== id) throw new Error('wrong reply')
        },
        { count: quick ? 100 : count, concurrency: 32 },
      )
    const ours = rate(() => call(lb.fetch, `http${backend.tls ? 's' : ''}://orders/items`))
    const theirs = rate((index) => call(fetch, `${urls[index % 3]}/items`, dispatcher && { dispatcher }))
    const rates = await interleave({ fetch: theirs, 'lb.fetch': ours }, { rounds: quick ? 2 : 31, warmups: 3 })
    table(`fetch, ${name}, 32 in flight (requests/s)`, rates)
    target('lb.fetch against the built-in fetch', ratio(rates['lb.fetch'], rates.fetch), { atLeast })
    await Promise.all([lb.close(), dispatcher?.close()])
    await stop()
  }
}

// The gateway with a token that it has seen before, beside one that checks nothing. Both get the same requests.
import { generateKeyPairSync } from 'node:crypto'
import { SignJWT } from 'jose'
import { requestRate } from '../peers/load.mjs'
import { leaveLastCore, startProxy } from '../peers/proxies.mjs'
import { startBackends } from '../support/backends.mjs'
import { interleave, ratio } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

export async function run({ quick }) {
  const { publicKey, privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 })
  const token = await new SignJWT({ sub: 'ana', scope: 'read write' })
    .setProtectedHeader({ alg: 'RS256' })
    .setExpirationTime('1h')
    .sign(privateKey)
  const security = {
    oauth2: { resourceserver: { jwt: { publicKeyLocation: publicKey.export({ type: 'spki', format: 'pem' }) } } },
    permit: ['/orders/ready'],
    rules: [{ path: '/orders/items/**', scope: 'read' }],
  }
  await leaveLastCore()
  const backends = await startBackends([{}, {}, {}])
  const start = (gateway) => startProxy('evenkeel', { orders: backends.urls }, { oneCore: true, gateway })
  const [open, closed] = [await start({}), await start({ security })]
  const load = { seconds: quick ? 0.5 : 1, connections: 32, header: `Authorization: Bearer ${token}` }
  const rate = (proxy) => () => requestRate(proxy.port, '/orders/items', load)
  try {
    const rates = await interleave(
      { open: rate(open), 'with a JWT': rate(closed) },
      quick ? { rounds: 2 } : { rounds: 21, warmups: 4 },
    )
    table('Proxying a small reply, 32 connections (requests/s)', rates)
    target('with a token and a rule, against no security', ratio(rates['with a JWT'], rates.open), { atLeast: 0.8 })
  } finally {
    await Promise.all([backends, open, closed].map((server) => server.stop()))
  }
}

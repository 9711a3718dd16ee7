import { expect, it } from 'vitest'
import { balancerFor, named } from '../support/balancer.js'

const inOrder = { strategy: () => ({ choose: (instances) => instances[0] }) }

it("gives the function the call's headers, the marks and the stamp", async () => {
  const canary = { header: 'version', rules: [{ percent: 0, to: { version: 'v2' } }] }
  const lb = balancerFor([named('a')], { canary }, { propagate: ['tenant'] })
  const incoming = { version: 'v3', tenant: 't', 'x-evenkeel-bucket': '42', authorization: 'secret' }
  const run = () => lb.execute('orders', (_instance, _signal, { headers }) => headers, { headers: { Own: ['1', '2'] } })
  expect(await lb.withContext({ headers: incoming }, run)).toEqual({
    own: '1, 2',
    version: 'v3',
    tenant: 't',
    'x-evenkeel-bucket': '42',
  })
})

it.each([
  ['moves on after an error that was never sent', (attempt, error) => attempt.neverSent(error), 'b'],
  ['does not after any other', (attempt, error) => attempt.neverSent(new Error()) && error, 'refused'],
])('%s', async (_name, mark, outcome) => {
  const call = balancerFor([named('a'), named('b')], inOrder).execute('orders', ({ instanceId }, _signal, attempt) => {
    if (instanceId === 'a') throw mark(attempt, new Error('refused'))
    return instanceId
  })
  expect(await call.catch(({ message }) => message)).toBe(outcome)
})

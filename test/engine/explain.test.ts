import { describe, expect, it } from 'vitest'
import { balancerFor, named, picks } from '../support/balancer.js'
import { eject } from '../support/faults.js'

describe('explain', () => {
  it('shows what each stage dropped and why', async () => {
    const fleet = [
      named('a', { zone: 'dc1', password: 'hunter2' }),
      named('sick', { zone: 'dc1' }),
      named('far', { zone: 'dc2', db: 'pg://u:x@hunter2@h' }),
      named('gray', { version: 'v2' }),
      named('off', {}, { weight: 0 }),
    ]
    const lb = balancerFor(
      fleet,
      { canary: { rules: [{ when: { headers: { gray: true } }, to: { version: 'v2' } }] } },
      { zone: 'dc1' },
    )
    await eject(lb, ['sick'])
    const explanation = await lb.explain('http://orders/items')
    expect(
      explanation.stages.flatMap(({ name, dropped }) =>
        dropped.map(({ instance, reason }) => `${name}: ${instance.instanceId}: ${reason}`),
      ),
    ).toEqual([
      'discovery: off: its weight is 0',
      'canary: gray: no rule picks the request, so it goes to the default lane',
      'health: sick: its circuit breaker is open',
      'zone: far: our zone is "dc1", and its zone is "dc2"',
    ])
    expect(explanation).toMatchObject({
      serviceId: 'orders',
      strategy: 'round-robin',
      candidates: [{ instanceId: 'a' }],
    })
    expect((await lb.explain(new Request('http://orders/', { headers: { gray: 'true' } }))).candidates).toMatchObject([
      { instanceId: 'gray' },
    ])
    expect(JSON.stringify([explanation, lb.snapshot()])).not.toContain('hunter2')
    expect(lb.snapshot().services[0].instances.map(({ lane }) => lane)).toEqual([
      'default',
      'default',
      'default',
      'version=v2',
      'default',
    ])
  })

  it('moves no rotation', async () => {
    const lb = balancerFor([named('a'), named('b')])
    const [first] = Object.keys(await picks(lb, 1))
    await lb.explain('http://orders/')
    expect(await picks(lb, 1)).not.toHaveProperty(first)
  })
})

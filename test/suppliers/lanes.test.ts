import { describe, expect, it } from 'vitest'
import { balancerFor, named, picks, reached } from '../support/balancer.js'
import { seededRandom } from '../support/random.js'

const FLEET = [named('prod', { version: 'prod' }), named('gray', { version: 'gray' }), named('v2', { version: 'v2' })]
const withCanary = (canary, fleet = FLEET) => balancerFor(fleet, { canary }, { random: seededRandom() })
const toGray = (when, rest = {}) => ({ when, to: { version: 'gray' }, ...rest })

describe('canary', () => {
  it.each([
    [{ headers: { Gray: true } }, { headers: { GRAY: 'true' } }, { headers: { gray: 'false' } }],
    [{ headers: { user: ['ann', 'bob'] } }, { headers: new Headers({ user: 'bob' }) }, { headers: { user: 'eve' } }],
    [{ cookies: { beta: 1 } }, { headers: { cookie: 'a=1; beta=1' } }, { headers: { cookie: 'xbeta=1' } }],
    [{ query: { q: 'a b' } }, { path: '/?q=a+b' }, { path: '/q=a+b' }],
    [{ path: '/beta/**' }, { path: '/beta/x?y' }, { path: '/betamax' }],
    [
      { method: 'post', path: '/x' },
      { method: 'POST', path: '/x' },
      { method: 'GET', path: '/x' },
    ],
    [(request) => request.headers.tier === 'gold', { headers: { Tier: 'gold' } }, {}],
  ])('matches %o', async (when, marked, unmarked) => {
    const lb = withCanary({ rules: [toGray(when)] })
    expect(await reached(lb, marked)).toEqual(['gray'])
    expect(await reached(lb, unmarked)).toEqual(['prod', 'v2'])
  })

  it('takes the first rule, then the header, then the default', async () => {
    const lb = withCanary({
      header: 'version',
      rules: [toGray({ headers: { gray: 'true' } }), { when: { headers: { gray: 'true' } }, to: { version: 'v2' } }],
      default: { version: 'prod' },
    })
    expect(await reached(lb, { headers: { gray: 'true', version: 'v2' } })).toEqual(['gray'])
    expect(await reached(lb, { headers: { version: 'v2' } })).toEqual(['v2'])
    expect(await reached(lb, { headers: { version: 'v9' } })).toEqual(['prod'])
    expect(await reached(lb)).toEqual(['prod'])
  })

  it('falls back to the default lane, unless told to fail', async () => {
    const fleet = [FLEET[0], { ...FLEET[1], weight: 0 }]
    expect(await reached(withCanary({ rules: [toGray({})] }, fleet))).toEqual(['prod'])
    await expect(
      withCanary({ rules: [toGray({}, { fallback: false })] }, fleet).choose('orders'),
    ).rejects.toMatchObject({
      code: 'NO_INSTANCE',
      message: expect.stringContaining('rule 1 sends the request to "version=gray"'),
    })
  })

  it('uses all instances when rules name them all, but never leaves an explicit default', async () => {
    const rules = [toGray({ headers: { gray: 'true' } })]
    expect(await reached(withCanary({ rules }, [FLEET[1]]))).toEqual(['gray'])
    await expect(
      withCanary({ rules, default: { version: 'prod' } }, [FLEET[1]]).choose('orders'),
    ).rejects.toMatchObject({ code: 'NO_INSTANCE' })
  })

  it('treats a rule that throws as no match', async () => {
    expect(await reached(withCanary({ rules: [toGray(() => JSON.parse('{'))] }))).toEqual(['prod', 'v2'])
  })

  it('lays percentages end to end', async () => {
    const counts = await picks(
      withCanary({
        rules: [
          { percent: 10, to: { version: 'gray' } },
          { percent: 40, to: { version: 'v2' } },
        ],
      }),
      10_000,
    )
    expect([counts.gray, counts.v2, counts.prod].map((count) => Math.round(count / 500) * 5)).toEqual([10, 40, 50])
  })

  it('keeps each user’s side, in every process, as the percentage grows', async () => {
    const usersAt = async (percent) => {
      const lb = balancerFor(FLEET, {
        canary: { rules: [{ percent, by: { header: 'x-user-id' }, to: { version: 'v2' } }] },
      })
      const sides = await Promise.all(
        Array.from({ length: 4000 }, (_, user) => lb.choose('orders', { headers: { 'x-user-id': user } })),
      )
      return [...sides.keys()].filter((user) => sides[user].instanceId === 'v2')
    }
    const [none, few, fewAgain, half, all] = await Promise.all([0, 5, 5, 50, 100].map(usersAt))
    expect([none.length, Math.round(few.length / 100), Math.round(half.length / 200), all.length]).toEqual([
      0, 2, 10, 4000,
    ])
    expect(fewAgain).toEqual(few)
    expect(half).toEqual(expect.arrayContaining(few))
  })

  it('keeps a lane’s array, and its rotation, when another lane changes', async () => {
    const seen = new Set()
    const strategy = () => ({ choose: (instances) => seen.add(instances) && instances[0] })
    const lb = balancerFor(FLEET, { strategy, canary: { rules: [toGray({ headers: { gray: 'true' } })] } })
    await lb.choose('orders')
    lb.discovery.set('orders', [...FLEET, named('gray2', { version: 'gray' })])
    await lb.choose('orders')
    expect([...seen].map(Object.isFrozen)).toEqual([true])
  })
})

it('prefers the hint of the header, then of the options, else any instance', async () => {
  const fleet = [named('a', { hint: 'fast' }), named('b', { hint: 'cheap' }), named('c', { hint: 'default' })]
  const lb = balancerFor(fleet, { hint: { value: 'cheap' } })
  expect(await reached(lb, { headers: { 'X-SC-LB-Hint': 'fast' } })).toEqual(['a'])
  expect(await reached(lb)).toEqual(['b'])
  expect(await reached(lb, { headers: { 'X-SC-LB-Hint': 'other' } })).toEqual(['a', 'b', 'c'])
  expect(await reached(balancerFor(fleet, { hint: true }))).toEqual(['c'])
})

describe('API version', () => {
  const fleet = [named('one', { API_VERSION: '1.0.0' }), named('ten', { API_VERSION: 'v1.10' }), named('none')]

  it.each([
    [{ header: 'API-Version' }, { headers: { 'api-version': 'v1' } }, ['one']],
    [{ header: 'v', query: 'v' }, { path: '/?v=1.10.0' }, ['ten']],
    [{ pathSegment: 1 }, { path: '/api/v1.10/x' }, ['ten']],
    [{ mediaTypeParameter: 'version' }, { headers: { accept: 'application/json; Version="1"' } }, ['one']],
    [{ header: 'v', default: 1 }, {}, ['one']],
    [{ header: 'v' }, {}, ['none', 'one', 'ten']],
    [{ header: 'v', fallback: true }, { headers: { v: '3' } }, ['none', 'one', 'ten']],
  ])('%j with %j', async (apiVersion, request, expected) => {
    expect(await reached(balancerFor(fleet, { apiVersion }), request)).toEqual(expected)
  })

  it.each([
    [{ header: 'v' }, { v: '1.1' }, 'asks for API version "1.1"'],
    [{ header: 'v' }, { v: 'junk' }, 'asks for API version "junk"'],
    [{ header: 'v', required: true }, {}, 'one is required'],
  ])('%j refuses %j', async (apiVersion, headers, cause) => {
    await expect(balancerFor(fleet, { apiVersion }).choose('orders', { headers })).rejects.toThrow(cause)
  })
})

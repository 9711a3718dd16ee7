import { expect } from 'vitest'
import { statusHandler } from '../../src/observe/status/index.js'
import { fetchText } from '../support/balancer.js'
import { backend, backends } from '../support/servers.js'
import { eventually } from '../support/wait.js'

const USERS = 200
const CALLERS = 8

/** Two versions of `orders` on real servers, and the configuration that sends `percent` of the users to the second. */
export async function canaryFiles() {
  const [v1, v2] = await backends('v1', 'v2')
  return (percent) => `
discovery:
  static:
    orders:
      - { url: '${v1.url}', metadata: { version: v1 } }
      - { url: '${v2.url}', metadata: { version: v2 } }
services:
  orders:
    canary:
      rules:
        - percent: ${percent}
          by: { header: x-user-id }
          to: { version: v2 }
`
}

/** Takes a balancer that stands at 5% to 50% and to 100% with `publish`, under load, with a broken edit in between. */
export async function rollOut(lb, fileAt, publish) {
  const page = await backend('status', statusHandler(lb, { window: '300ms' }))
  const status = async () => (await fetch(`${page.url}/?format=json`)).json()
  const html = async () => (await fetch(page.url)).text()
  const sides = new Map()
  const faults = []
  let calls = 0
  let running = true

  // Each user belongs to one caller, so a user's answers come in the order of their calls.
  const callers = Array.from({ length: CALLERS }, async (_, first) => {
    for (let user = first; running; user = (user + CALLERS) % USERS) {
      const side = await fetchText(lb, 'http://orders/', { headers: { 'x-user-id': `user-${user}` } }).catch(String)
      if (side !== 'v2' && (side !== 'v1' || sides.get(user) === 'v2')) faults.push(`user ${user} got ${side}`)
      sides.set(user, side)
      calls++
    }
  })
  const moved = () => [...sides.values()].filter((side) => side === 'v2').length / USERS
  const reaches = (low, high) =>
    eventually(async () => {
      const lanes = (await status()).services[0].lanes
      for (const share of [moved(), lanes.find(({ name }) => name === 'version=v2').share]) {
        expect(share).toBeGreaterThanOrEqual(low)
        expect(share).toBeLessThanOrEqual(high)
      }
    })

  try {
    await reaches(0.01, 0.1)
    await publish(fileAt(50))
    await reaches(0.4, 0.6)

    await publish(fileAt('1OO'))
    await eventually(async () => expect((await status()).refusal).toMatch(/:11: .*percent must be a number/))
    expect(await html()).toContain('percent must be a number')
    const callsAtRefusal = calls
    await eventually(() => expect(calls).toBeGreaterThan(callsAtRefusal + 2 * USERS))
    await reaches(0.4, 0.6)

    await publish(fileAt(100))
    await reaches(1, 1)
    expect((await status()).refusal).toBeUndefined()
    expect(await html()).toMatch(/100(\.0)?%/)
  } finally {
    running = false
    await Promise.all(callers)
  }
  expect(faults).toEqual([])
  // Statistics have lived through every change, and no call needed a second attempt.
  expect(lb.snapshot().services[0].instances.reduce((sum, { attempts }) => sum + attempts, 0)).toBe(calls)
}

/** Follows `source`, and keeps the balancer's refusals and the zone of each version that it takes. */
export function follow(lb, source) {
  const seen = { zones: [], refusals: [] }
  lb.events.subscribe((event) => {
    if (event.type === 'options-updated') seen.zones.push(lb.snapshot().zone)
    if (event.type === 'options-refused' || event.type === 'options-unavailable')
      seen.refusals.push(event.error.message)
  })
  return Object.assign(seen, {
    stop: lb.follow(source),
    takes: (zone) => eventually(() => expect(seen.zones.at(-1)).toBe(zone)),
    refuses: (text) => eventually(() => expect(seen.refusals.at(-1)).toContain(text)),
  })
}

// The scenes in which the balancer protects a service: from a bad release, too many calls, and a slow instance.
import { setTimeout as pause } from 'node:timers/promises'
import { describeVerdict, SHARE_TEXTS } from '../../core/events.js'
import { staticDiscovery } from '../../discovery/static.js'
import { createLoadBalancer, type LoadBalancer } from '../../load-balancer.js'
import type { ServiceOptions } from '../../options/options.js'
import { Backend } from './fleet.js'
import { sendTraffic } from './story.js'

const MAX_CANARY_ROUNDS = 10
const MAX_SHARE_ROUNDS = 30
const SLOW_TIME = 200
const WORK_TIME = 30
const OFFERED_PER_SECOND = 300
const OVERLOAD_SECONDS = 4

type Print = (line: string) => void

async function withService<T>(
  backends: readonly Backend[],
  orders: ServiceOptions,
  play: (lb: LoadBalancer) => Promise<T>,
): Promise<T> {
  await Promise.all(backends.map((backend) => backend.start()))
  const discovery = staticDiscovery({ orders: backends.map(({ description }) => description) })
  const lb = createLoadBalancer({ discovery, services: { orders } })
  try {
    return await play(lb)
  } finally {
    await lb.close()
    for (const backend of backends) backend.kill()
  }
}

export function showGuard(print: Print): Promise<void> {
  print('\n6. A canary gets 10% of the calls, with "guard: true", and fails a third of them.')
  const canary = Object.assign(new Backend('canary', { version: 'v2' }, 2), { failureRate: 1 / 3 })
  const rules = [{ percent: 10, to: { version: 'v2' }, guard: true }]
  return withService([new Backend('stable', { version: 'v1' }, 2), canary], { canary: { rules } }, async (lb) => {
    const verdict = () => lb.snapshot().services[0]?.guards?.[0]
    for (let round = 0; round < MAX_CANARY_ROUNDS && verdict()?.state !== 'withdrawn'; round++) await sendTraffic(lb)
    const final = verdict()
    if (final) print(`   The lane ${final.lane} ${describeVerdict(final)}.`)
    const { answers } = await sendTraffic(lb)
    print(`   It gets ${answers.get(canary.name) ?? 0} of the next 300 calls.`)
  })
}

export async function showOverload(print: Print): Promise<void> {
  const capacity = 3000 / WORK_TIME
  print(
    `\n7. Three instances can answer ${capacity} calls a second. For ${OVERLOAD_SECONDS} s they get ${OFFERED_PER_SECOND}, whose callers wait 1 s.`,
  )
  const play = (bulkhead: ServiceOptions['bulkhead']) => {
    const backends = ['a', 'b', 'c'].map((name) =>
      Object.assign(new Backend(name, {}, WORK_TIME), { hasOneWorker: true }),
    )
    return withService(backends, { timeout: { total: '1s' }, bulkhead }, offerLoad)
  }
  const [without, adaptive] = await Promise.all([play(false), play({ adaptive: true })])
  print(`   no bulkhead        ${without}\n   adaptive bulkhead  ${adaptive}`)
}

export function showShares(print: Print): Promise<void> {
  print(`\n8. With no option set, one of three instances takes ${SLOW_TIME} ms for a while, where the others take 2.`)
  const slow = new Backend('c', {}, 2)
  return withService([new Backend('a', {}, 2), new Backend('b', {}, 2), slow], {}, async (lb) => {
    const standing = () => lb.snapshot().services[0]?.instances.at(-1)
    const phase = async (title: string, latency: number, isSettled: (share: number) => boolean) => {
      slow.latency = latency
      for (let round = 0; round < MAX_SHARE_ROUNDS && !isSettled(standing()?.share ?? 0); round++) await sendTraffic(lb)
      const { answers, failed } = await sendTraffic(lb)
      const reason = standing()?.shareReason
      const why = reason ? `, as it ${SHARE_TEXTS[reason]}` : ''
      print(`   ${title.padEnd(11)}  it gets ${answers.get(slow.name) ?? 0} of 300 calls${why}; ${failed} fail`)
    }
    await phase('before', 2, (share) => share === 1)
    await phase('while slow', SLOW_TIME, (share) => share < 0.1)
    await phase('quick again', 2, (share) => share === 1)
  })
}

async function offerLoad(lb: LoadBalancer): Promise<string> {
  const start = performance.now()
  const calls: Promise<string>[] = []
  for (let index = 0; index < OFFERED_PER_SECOND * OVERLOAD_SECONDS; index++) {
    const early = start + (index * 1000) / OFFERED_PER_SECOND - performance.now()
    if (early > 0) await pause(early)
    calls.push(
      lb
        .fetch('http://orders/items')
        .then((response) => response.text())
        .then(
          () => 'OK',
          (error) => error.cause?.code,
        ),
    )
  }
  const outcomes = await Promise.all(calls)
  const count = (outcome: string) => outcomes.filter((each) => each === outcome).length
  return `${count('OK')} answered in time, ${count('BULKHEAD_FULL')} refused at once, ${count('TIMEOUT')} timed out`
}

import { setTimeout as pause } from 'node:timers/promises'

export function quantile(values, share) {
  const sorted = Float64Array.from(values).sort()
  return sorted[Math.min(sorted.length - 1, Math.floor(share * sorted.length))]
}

export const median = (values) => quantile(values, 0.5)

/**
 * Runs each contender once in each round, starting each round with another, so that drift in the machine hits all
 * alike. A contender returns its figure for the round. The first `warmups` rounds are thrown away.
 */
export async function interleave(contenders, { rounds, warmups = 1 }) {
  const names = Object.keys(contenders)
  const samples = Object.fromEntries(names.map((name) => [name, []]))
  for (let round = 0; round < warmups + rounds; round++) {
    for (const offset of names.keys()) {
      const name = names[(round + offset) % names.length]
      const figure = await contenders[name]()
      if (round >= warmups) samples[name].push(figure)
    }
  }
  return samples
}

/** The median of the ratios of figures from the same round. */
export const ratio = (ours, theirs) => median(ours.map((figure, round) => figure / theirs[round]))

/** Times the calls that `schedule` makes through its argument. A call that throws counts as failed. */
async function timeCalls(call, schedule) {
  const latencies = []
  let failed = 0
  let firstError
  const timed = async (index) => {
    const start = performance.now()
    try {
      await call(index)
    } catch (error) {
      failed += 1
      firstError ??= error
    }
    latencies.push(performance.now() - start)
  }
  const start = performance.now()
  await schedule(timed)
  return { perSecond: (latencies.length * 1000) / (performance.now() - start), latencies, failed, firstError }
}

/** Makes `count` calls, `concurrency` at a time. */
export function drive(call, { count, concurrency }) {
  let started = 0
  const worker = async (timed) => {
    while (started < count) await timed(started++)
  }
  return timeCalls(call, (timed) => Promise.all(Array.from({ length: concurrency }, () => worker(timed))))
}

/** Makes `count` calls at a steady `rate` a second, whether or not the earlier ones have been answered. */
export function arrive(call, { count, rate }) {
  return timeCalls(call, async (timed) => {
    const start = performance.now()
    const calls = []
    for (let index = 0; index < count; index++) {
      const early = start + (index * 1000) / rate - performance.now()
      if (early > 0) await pause(early)
      calls.push(timed(index))
    }
    await Promise.all(calls)
  })
}

/** Requests per second, where any failure spoils the run. */
export async function throughput(call, load) {
  const { perSecond, failed, firstError } = await drive(call, load)
  if (failed > 0) throw firstError
  return perSecond
}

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

/** Makes `count` calls, `concurrency` at a time. A call that throws counts as failed. */
export async function drive(call, { count, concurrency }) {
  const latencies = []
  let started = 0
  let failed = 0
  let firstError
  const worker = async () => {
    while (started < count) {
      const start = performance.now()
      try {
        await call(started++)
      } catch (error) {
        failed += 1
        firstError ??= error
      }
      latencies.push(performance.now() - start)
    }
  }
  const start = performance.now()
  await Promise.all(Array.from({ length: concurrency }, worker))
  return { perSecond: (count * 1000) / (performance.now() - start), latencies, failed, firstError }
}

/** Requests per second, where any failure spoils the run. */
export async function throughput(call, load) {
  const { perSecond, failed, firstError } = await drive(call, load)
  if (failed > 0) throw firstError
  return perSecond
}

// Workloads in virtual time, each beside its limits and beside plain turns. The figures do not depend on the machine.
// SCENES=<pattern> plays only those whose name matches.
import * as evenkeel from 'evenkeel'
import { misses, noWorseThan, PLAIN_TURNS, play, scenes } from '../scenes/index.mjs'
import { target } from '../support/report.mjs'

/** The limits were set on the first. */
const VARIANTS = [{ seed: 1 }, { seed: 2 }, { seed: 3 }, { seed: 4, pace: 4 }, { seed: 5, pace: 1 / 4 }]

const brief = (figures) => `${figures['failed %']}% fail, p99 ${figures.p99} ms, load ${figures['requests per call']}`

export async function run({ quick }) {
  const pattern = new RegExp(process.env.SCENES ?? (quick ? '^Promise.all' : ''), 'i')
  const chosen = scenes.filter(({ name }) => pattern.test(name))
  for (const variant of quick ? VARIANTS.slice(0, 1) : VARIANTS) {
    const { seed, pace = 1 } = variant
    const counts = { overLimit: 0, worse: 0 }
    console.log(`\nSeed ${seed}, at ${pace} times the pace`)
    for (const scene of chosen) {
      const ours = await play(evenkeel, scene, variant)
      const plain = await play(evenkeel, scene, { ...variant, options: PLAIN_TURNS })
      const overLimit = pace === 1 ? misses(ours, scene.limits ?? {}) : []
      // An option such as a bulkhead may trade failures for time on purpose. The promise is about the defaults.
      const worse = scene.options?.bulkhead ? [] : misses(ours, noWorseThan(plain))
      counts.overLimit += Number(overLimit.length > 0)
      counts.worse += Number(worse.length > 0)
      if (seed > 1 && overLimit.length + worse.length === 0) continue
      console.log(`  ${scene.name}\n    evenkeel     ${brief(ours)}\n    plain turns  ${brief(plain)}`)
      const [limited, unlimited] = scene.published?.map((success) => (100 - success).toFixed(1)) ?? []
      if (limited) console.log(`    Dialogue     ${limited}% fail with its limiter and queue, ${unlimited}% without`)
      if (overLimit.length > 0) console.log(`    over its limit: ${overLimit.join(', ')}`)
      if (worse.length > 0) console.log(`    worse than plain turns: ${worse.join(', ')}`)
    }
    if (pace === 1)
      target(`scenes over a limit, of ${chosen.filter(({ limits }) => limits).length}`, counts.overLimit, { atMost: 0 })
    target(`scenes worse than plain turns, of ${chosen.length}`, counts.worse, { atMost: 0 })
  }
}

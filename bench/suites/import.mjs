import { execFileSync } from 'node:child_process'
import { interleave, ratio } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

const importing = (name) => () => {
  const program = `const start = performance.now(); await import('${name}'); console.log(String(performance.now() - start))`
  return Number(
    execFileSync(process.execPath, ['--input-type=module', '--eval', program], { cwd: import.meta.dirname }),
  )
}

export async function run({ quick }) {
  const times = await interleave(
    { undici: importing('undici'), evenkeel: importing('evenkeel') },
    { rounds: quick ? 3 : 31 },
  )
  table('Import in a fresh process (ms)', times)
  target('evenkeel against undici', ratio(times.evenkeel, times.undici), { atMost: 2 })
}

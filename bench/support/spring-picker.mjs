import { spawn } from 'node:child_process'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { mavenFixture } from '../../test/interop/support/install.mjs'

/** Spring Cloud LoadBalancer with zone, hint and round robin, warmed up. `measure` gives the nanoseconds of a pick. */
export async function startSpringPicker(size, quick) {
  const jar = join(await mavenFixture(new URL('spring-picker', import.meta.url)), 'spring-picker.jar')
  const child = spawn('java', ['-jar', jar, size], { stdio: ['pipe', 'pipe', 'inherit'] })
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
  const measure = async (picks = quick ? 2000 : 20_000) => {
    child.stdin.write(`${picks}\n`)
    for (let line = await lines.next(); !line.done; line = await lines.next()) {
      if (line.value.startsWith('cost ')) return Number(line.value.slice(5))
    }
    throw new Error('The Spring picker ended early.')
  }
  if (!quick) await measure(400_000)
  return { measure, stop: () => child.stdin.end() }
}

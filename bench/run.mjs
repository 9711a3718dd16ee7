import { spawnSync } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'

const flag = { type: 'boolean', default: false }
const { values, positionals } = parseArgs({ options: { all: flag, quick: flag, child: flag }, allowPositionals: true })
const known = readdirSync(new URL('suites', import.meta.url)).map((file) => file.replace(/\.mjs$/, ''))

const unknown = positionals.filter((name) => !known.includes(name))
if (unknown.length > 0) {
  console.error(`No suite is called ${unknown.join(' or ')}. There are: ${known.join(', ')}.`)
  process.exit(2)
}

if (values.child) {
  const suite = await import(`./suites/${positionals[0]}.mjs`)
  if (suite.needsServers && !values.all) console.log(`\n${positionals[0]}: needs servers, so only bench:all runs it`)
  else await suite.run(values)
} else {
  console.log(`Node ${process.version}, ${availableParallelism()} × ${cpus()[0]?.model}`)
  const flags = process.argv.slice(2).filter((arg) => arg.startsWith('--'))
  // A process for each suite, so that none inherits another's heap or compiled code.
  for (const name of positionals.length > 0 ? positionals : known) {
    const { status } = spawnSync(process.execPath, ['--expose-gc', process.argv[1], '--child', ...flags, name], {
      stdio: 'inherit',
    })
    if (status !== 0) process.exitCode = 1
  }
}

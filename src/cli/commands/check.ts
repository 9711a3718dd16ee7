import { parseArgs } from 'node:util'
import { ConfigFileError, type ConfigProblem, formatProblem } from '../../config/problems.js'
import { CONFIG_FLAGS, CONFIG_USAGE, filesOf, readFiles } from '../config-files.js'
import { printable } from '../terminal.js'

export const usage = `Usage: evenkeel check [<file>...] [options]

Checks a configuration without connecting to anything, and lists the Spring settings that have no effect.

${CONFIG_USAGE}
      --strict           Also fail for a Spring setting that has no effect

Exits with 1 if the configuration would be refused.`

interface Findings {
  readonly problems: readonly ConfigProblem[]
  readonly unsupported: readonly ConfigProblem[]
}

export async function run(args: string[]): Promise<number> {
  const options = { ...CONFIG_FLAGS, strict: { type: 'boolean' } } as const
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true })
  const files = filesOf({ config: [...(values.config ?? []), ...positionals] })
  const { problems, unsupported } = await examine({ ...values, config: files })
  const ok = problems.length === 0 && !(values.strict && unsupported.length > 0)

  if (values.json) {
    console.log(JSON.stringify({ ok, problems, unsupported }, null, 2))
  } else {
    for (const problem of [...problems, ...unsupported]) console.log(printable(formatProblem(problem)))
    const verdict = problems.length > 0 ? `${problems.length} problem(s)` : 'valid'
    const aside = unsupported.length > 0 ? `; ${unsupported.length} setting(s) have no effect` : ''
    console.log(`${files.join(', ')}: ${verdict}${aside}`)
  }
  return ok ? 0 : 1
}

async function examine(flags: Parameters<typeof readFiles>[0]): Promise<Findings> {
  try {
    const { unsupported } = await readFiles(flags)
    return { problems: [], unsupported }
  } catch (error) {
    if (error instanceof ConfigFileError) return { problems: error.problems, unsupported: [] }
    throw error
  }
}

import { parseArgs } from 'node:util'
import type { Configuration } from '../../config/interpret.js'
import { ConfigFileError, type ConfigProblem, formatProblem, inOrder } from '../../config/problems.js'
import { ConfigError } from '../../core/schema.js'
import { staticDiscovery } from '../../discovery/static.js'
import { createLoadBalancer } from '../../load-balancer.js'
import { CONFIG_FLAGS, CONFIG_USAGE, type Flags, filesOf, importCode, readFiles } from '../config-files.js'
import { printable } from '../terminal.js'

export const usage = `Usage: evenkeel check [<file>...] [options]

Checks a configuration and its gateway routes without connecting to anything, and lists the Spring settings that have
no effect. The default export of --code is taken as a plugin of the gateway.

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

async function examine(flags: Flags): Promise<Findings> {
  try {
    const configuration = await readFiles(flags)
    const problems = configuration.options.gateway ? await routeProblems(configuration, flags) : []
    const unused = configuration.options.gateway && problems.length === 0 ? await unusedSettings(configuration) : []
    return { problems, unsupported: inOrder([...configuration.unsupported, ...unused]) }
  } catch (error) {
    if (error instanceof ConfigFileError) return { problems: error.problems, unsupported: [] }
    throw error
  }
}

async function unusedSettings({ options: { gateway }, place }: Configuration): Promise<ConfigProblem[]> {
  const { readSettings } = await import('../../gateway/routes/loader.js')
  const { unusedKeys } = await import('../../gateway/settings/unused-keys.js')
  const paths = unusedKeys(gateway, readSettings(gateway, {}))
  return paths.map((path) => place({ path: ['gateway', ...path], message: 'has no effect' }))
}

async function routeProblems({ options, place }: Configuration, flags: Flags): Promise<ConfigProblem[]> {
  const { createGateway } = await import('../../gateway/index.js')
  const { combine } = await import('../../gateway/settings/settings.js')
  const { default: plugin } = await importCode(flags)
  // With `fail-on-route-definition-error: false`, a bad route is only warned about.
  const lb = createLoadBalancer({ ...options, discovery: staticDiscovery(), logger: { warn: console.error } })
  try {
    const extensions = typeof plugin === 'function' ? await plugin(lb) : plugin
    await createGateway(lb, combine(extensions ?? {}, { accessLog: false })).close({ delay: 0 })
    return []
  } catch (error) {
    // Any other fault is the plugin's, and has no line in the file.
    if (error instanceof ConfigError && error.issues[0]?.path[0] === 'gateway') return inOrder(error.issues.map(place))
    throw error
  } finally {
    await lb.close()
  }
}

import { parseArgs } from 'node:util'
import type { Configuration } from '../../config/binding/interpret.js'
import { ConfigFileError, type Findings, formatProblem, inOrder } from '../../config/problems.js'
import { ConfigError } from '../../core/parse-options.js'
import { staticDiscovery } from '../../discovery/static.js'
import { describeChecks } from '../../gateway/settings/security.js'
import { combine, UNREAD_IMPORTS } from '../../gateway/settings/settings.js'
import { createLoadBalancer } from '../../load-balancer.js'
import { CONFIG_FLAGS, CONFIG_USAGE, type Flags, importCode, readOnce } from '../config-files.js'
import { missingForDiscovery } from '../missing-peers.js'
import { printable } from '../terminal.js'
import { unmatchedOptions } from '../unmatched-options.js'

export const usage = `Usage: evenkeel check [<file>...] [options]

Checks a configuration and its gateway routes, and lists the Spring settings that have no effect. It connects to
nothing without --remote. The default export of --code is taken as a plugin of the gateway.

${CONFIG_USAGE}
      --remote           Also read the entries of Nacos, Consul and the Config server that the files name,
                         and ask discovery whether the configured services and lanes exist
      --strict           Also fail for a Spring setting that has no effect

Exits with 1 if the start or every request of a route would fail, if a forward has no handler, or if there is
nothing to serve.`

export async function run(args: string[]): Promise<number> {
  const options = { ...CONFIG_FLAGS, strict: { type: 'boolean' }, remote: { type: 'boolean' } } as const
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true })
  const config = [...(values.config ?? []), ...positionals]
  const { name, callers, ...found } = await examine({ ...values, config }, values.remote === true)
  const [problems, unsupported] = [inOrder(found.fatal), inOrder(found.unsupported)]
  const ok = problems.length === 0 && !(values.strict && unsupported.length > 0)

  if (values.json) {
    console.log(JSON.stringify({ ok, problems, unsupported, callers }, null, 2))
  } else {
    for (const problem of [...problems, ...unsupported]) console.log(printable(formatProblem(problem)))
    if (callers) console.log(printable(callers))
    const verdict = problems.length > 0 ? `${problems.length} problem(s)` : 'valid'
    const aside = unsupported.length > 0 ? `; ${unsupported.length} setting(s) have no effect` : ''
    console.log(`${name}: ${verdict}${aside}`)
  }
  return ok ? 0 : 1
}

/** `callers` says whether a gateway checks them. */
type Examined = Findings & { readonly callers?: string | undefined }

async function examine(flags: Flags, remote: boolean): Promise<Examined & { name: string }> {
  try {
    const configuration = await readOnce(flags, remote)
    const { name, size, fatal, unsupported, unread, hasGateway, discovery, isPartial } = configuration
    const { gateway: section, ...options } = configuration.options
    const { [UNREAD_IMPORTS]: lacking, ...readable } = Object(section)
    if (size === 0) return { name, fatal: [...unsupported], unsupported: [] }
    const { default: plugin } = await importCode(flags)
    const unmatched =
      remote && fatal.length === 0 && missingForDiscovery(configuration).length === 0
        ? await unmatchedOptions(configuration)
        : []
    if (!hasGateway && !plugin) {
      const isEmpty =
        !discovery && !isPartial && fatal.length === 0 && !readable.security && Object.keys(options).length === 0
      const nothing = {
        file: name,
        message: 'has no routes, no source of discovery and no options, so there is nothing to serve',
      }
      return {
        name,
        callers: isPartial ? 'whether callers are checked is not known without the remote entries' : undefined,
        fatal: [...fatal, ...missingForDiscovery(configuration), ...(isEmpty ? [nothing] : [])],
        unsupported: [...unsupported, ...unmatched],
      }
    }
    const gateway = await examineGateway({ ...configuration, options: { ...options, gateway: readable } }, plugin)
    const caveat = isPartial || lacking ? ', unless an import that was not read says otherwise' : ''
    return {
      name,
      callers: gateway.callers && gateway.callers + caveat,
      fatal: [...fatal, ...unread, ...missingForDiscovery(configuration), ...gateway.fatal],
      unsupported: [...unsupported.filter((each) => !unread.includes(each)), ...gateway.unsupported, ...unmatched],
    }
  } catch (error) {
    if (!(error instanceof ConfigFileError)) throw error
    const name = flags.config?.join(', ') || [...new Set(error.problems.map(({ file }) => file))].join(', ')
    return { name, fatal: [...error.problems], unsupported: [] }
  }
}

async function examineGateway(configuration: Configuration, plugin: unknown): Promise<Examined> {
  const { assembleGateway } = await import('../../gateway/gateway.js')
  const { gatewayFindings } = await import('../gateway-findings.js')
  const discovery = staticDiscovery()
  const warnings: string[] = []
  const lb = createLoadBalancer({
    ...configuration.options,
    discovery,
    logger: { warn: (line) => warnings.push(line) },
  })
  try {
    const extensions = typeof plugin === 'function' ? await plugin(lb) : plugin
    const { gateway, loader, runtime } = assembleGateway(lb, combine(extensions ?? {}, { accessLog: false }))
    await gateway.close({ delay: 0 })
    // With `fail-on-route-definition-error: false`, a bad route is only warned about.
    const remarks = loader.current.table.routes.flatMap((route) => route.remarks)
    for (const line of warnings) if (!remarks.some(({ message }) => line.endsWith(message))) console.error(line)
    const findings = gatewayFindings(
      configuration,
      loader.current,
      runtime,
      runtime.engine.settings.discovery !== discovery,
    )
    return { ...findings, callers: describeChecks(loader.current.settings.security) }
  } catch (error) {
    // Any other fault is the plugin's, and has no line in the file.
    if (!(error instanceof ConfigError && error.issues[0]?.path[0] === 'gateway')) throw error
    return { fatal: error.issues.map(configuration.place), unsupported: [] }
  } finally {
    await lb.close()
  }
}

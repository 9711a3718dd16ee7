import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { parseArgs } from 'node:util'
import { start } from '../../config/bootstrap.js'
import type { RemoteEntry } from '../../config/imports/remote-entries.js'
import { formatProblem } from '../../config/problems.js'
import { checkNacosOptions } from '../../config/sources/nacos.js'
import type { Registration, RegistrationHandle } from '../../core/registry.js'
import { assembleGateway, type Gateway } from '../../gateway/gateway.js'
import { combine } from '../../gateway/settings/settings.js'
import { internalsOf } from '../../http/internals.js'
import type { LoadBalancer } from '../../load-balancer.js'
import { isRecord } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { messageOf } from '../../support/thrown.js'
import { UsageError } from '../command.js'
import { loadOptionsOf, rootsOf } from '../config-files.js'
import { undiscoverable } from '../gateway-findings.js'
import { standardErrorLogger } from '../logger.js'
import { unservedForwards } from '../unserved-forwards.js'

export const usage = `Usage: evenkeel gateway [options]

Serves the routes of a Spring Cloud Gateway application's files, or of the "gateway" section of evenkeel's own.

  -c, --config <file>   The configuration, or its folder. Repeat it to lay one file over another
                        (default: evenkeel.yml, or else bootstrap.* and application.* as Spring Boot finds them)
  -p, --profile <name>  An active profile. May be repeated
  --plugin <module>     A module whose default export adds filters, predicates, beans or handlers. May be repeated
  --port <number>       In place of server.port
  --address <address>   In place of server.address
  --admin-port <number> Serve the actuator, health, metrics and status page on this loopback port
  --register            Register the gateway itself with the registry, as the files describe it
  --nacos <entry>       Lay host:port/group/dataId[?namespace=name] over the files, and follow it.
                        It logs in with NACOS_USERNAME and NACOS_PASSWORD, if they are set
  --log-format <format> text (default) or json, for the log on standard error
  --no-watch            Do not follow changes of the files

SIGTERM or SIGINT lets the requests under way finish. A second signal ends them.`

const PLUGIN_GRACE = 1000

const one = { type: 'string' } as const
const many = { type: 'string', multiple: true } as const
const OPTIONS = {
  config: { ...many, short: 'c' },
  profile: { ...many, short: 'p' },
  plugin: many,
  port: one,
  address: one,
  'admin-port': one,
  nacos: one,
  'log-format': one,
  register: { type: 'boolean' },
  'no-watch': { type: 'boolean' },
} as const

export async function run(args: string[]): Promise<number> {
  const { values } = parseArgs({ args, options: OPTIONS })
  const { plugin: plugins = [], port, address, 'admin-port': adminPort } = values
  const nacos = values.nacos === undefined ? undefined : nacosEntry(values.nacos)
  const logger = standardErrorLogger(values['log-format'])
  const given = { ...(await loadOptionsOf(values)), logger }
  const { lb, configuration, follow, register } = await start(rootsOf(values), given, nacos)
  const { discovery } = internalsOf(lb).engine.settings
  let gateway: Gateway | undefined
  let registration: RegistrationHandle | undefined
  let hasServed = false
  try {
    if (!configuration.hasGateway && !configuration.hasRemote && plugins.length === 0)
      throw new Error(
        `${configuration.name}: there is no "gateway" section and no "spring.cloud.gateway", so nothing to serve.`,
      )
    const layers: object[] = []
    for (const plugin of plugins) layers.push(await loadPlugin(plugin, lb))
    if (port !== undefined) layers.push({ server: { port } })
    if (address !== undefined) layers.push({ server: { address } })
    if (adminPort !== undefined) layers.push({ admin: { port: adminPort } })
    const { loader, runtime, ...made } = assembleGateway(lb, combine(...layers), { ownsProcess: true })
    gateway = made.gateway
    const hasDiscovery = runtime.engine.settings.discovery !== discovery
    for (const issue of hasDiscovery ? [] : undiscoverable(configuration, loader.current))
      runtime.environment.log.error(formatProblem(configuration.place(issue)))
    for (const issue of unservedForwards(configuration, loader.current, runtime))
      runtime.environment.log.warn(formatProblem(configuration.place(issue)))
    if (!loader.current.settings.enabled) logger.warn('evenkeel: the gateway is switched off, so it serves no route')
    const stopRequested = nextSignal()
    const listening = gateway.listen()
    // At once, so that the gateway never calls itself ready without the routes that Nacos holds.
    follow(!values['no-watch'])
    const { url, adminUrl } = await listening
    if (values.register) registration = await register(ownAddress(url))
    const listeningOn = `Listening on ${url}${adminUrl ? `, admin on ${adminUrl}` : ''}`
    // Standard output may be the access log, whose reader then expects JSON alone.
    if (values['log-format'] === 'json') logger.info(listeningOn)
    else console.log(listeningOn)
    hasServed = true
    await stopRequested
    logger.info('evenkeel: stopping once the requests under way have finished')
    return 0
  } finally {
    await registration?.deregister().catch((error) => logger.warn(`evenkeel: ${messageOf(error)}`))
    await gateway?.close(hasServed ? {} : { delay: 0 })
    await lb.close()
    // A plugin's timer or connection pool would keep the process for ever.
    if (plugins.length > 0) setTimeout(() => process.exit(), PLUGIN_GRACE).unref()
  }
}

/** The listeners go after one signal, so that the next has its usual effect. */
function nextSignal(): Promise<void> {
  return new Promise((done) => {
    const onSignal = () => {
      process.off('SIGTERM', onSignal).off('SIGINT', onSignal)
      done()
    }
    process.on('SIGTERM', onSignal).on('SIGINT', onSignal)
  })
}

function ownAddress(url: string): Partial<Registration> {
  const { port, protocol } = new URL(url)
  const secure = protocol === 'https:'
  return { port: Number(port || (secure ? 443 : 80)), ...(secure && { secure }) }
}

function nacosEntry(text: string): RemoteEntry {
  const [, serverAddr, group, dataId, namespace] =
    /^((?:https?:\/\/)?[^/]+)\/([^/]+)\/([^/?]+)(?:\?namespace=(.+))?$/.exec(text) ?? []
  if (!serverAddr || !dataId) throw new UsageError('--nacos takes host:port/group/dataId.')
  const { NACOS_USERNAME: username, NACOS_PASSWORD: password } = process.env
  const options = { serverAddr, group, dataId, namespace, username, password }
  checkNacosOptions(options)
  return { kind: 'nacos', options }
}

/** A file, or a package installed in the working directory. */
async function loadPlugin(name: string, lb: LoadBalancer): Promise<object> {
  try {
    const file = existsSync(name) ? resolve(name) : name
    const exported = (await import(pathToFileURL(createRequire(resolve('plugin')).resolve(file)).href)).default
    const plugin = typeof exported === 'function' ? await exported(lb) : exported
    if (isRecord(plugin)) return plugin
    throw new Error('its default export must be gateway options, or a function of the balancer that returns them')
  } catch (cause) {
    throw new Error(`The plugin ${quote(name)} cannot be loaded: ${messageOf(cause).split('\nRequire stack')[0]}`)
  }
}

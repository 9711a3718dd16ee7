import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { parseArgs } from 'node:util'
import { fileSource, loadConfig, nacosSource } from '../../config/index.js'
import { messageOf, quote } from '../../core/errors.js'
import { isRecord } from '../../core/schema.js'
import { createGateway, type Gateway } from '../../gateway/index.js'
import { combine } from '../../gateway/settings/settings.js'
import { createLoadBalancer, type LoadBalancer } from '../../load-balancer.js'
import { LineWriter } from '../../observe/line-writer.js'
import { UsageError } from '../command.js'

export const usage = `Usage: evenkeel gateway -c <file> [options]

Serves the routes of a Spring Cloud Gateway file, or of the "gateway" section of evenkeel's own.

  -c, --config <file>   The configuration. Repeat it to lay one file over another
  --profile <name>      An active profile. May be repeated
  --plugin <module>     A module whose default export adds filters, predicates, beans or handlers. May be repeated
  --port <number>       In place of server.port
  --address <address>   In place of server.address
  --admin-port <number> Serve the actuator, health, metrics and status page on this loopback port
  --nacos <entry>       Follow host:port/group/dataId[?namespace=name] in place of the file.
                        It logs in with NACOS_USERNAME and NACOS_PASSWORD, if they are set
  --no-watch            Do not follow changes of the file

SIGTERM or SIGINT lets the requests under way finish. A second signal ends them.`

const PLUGIN_GRACE = 1000

const one = { type: 'string' } as const
const many = { type: 'string', multiple: true } as const
const OPTIONS = {
  config: { ...many, short: 'c' },
  profile: many,
  plugin: many,
  port: one,
  address: one,
  'admin-port': one,
  nacos: one,
  'no-watch': { type: 'boolean' },
} as const

/** Any client can cause a line, so a reader that falls behind must cost neither memory nor time. */
function standardErrorLogger() {
  let losses = 0
  const writer = new LineWriter(process.stderr, () => losses++)
  const stamped = (level: string) => (message: string) => {
    const before = losses
    writer.write(`${new Date().toISOString()} ${level} ${message}${before > 0 ? ` (after ${before} lost lines)` : ''}`)
    if (losses === before) losses = 0
  }
  return { info: stamped('INFO'), warn: stamped('WARN'), error: stamped('ERROR') }
}

export async function run(args: string[]): Promise<number> {
  const { values } = parseArgs({ args, options: OPTIONS })
  const { config: files, profile: profiles, plugin: plugins = [], port, address, 'admin-port': adminPort } = values
  if (!files) throw new UsageError('Name a configuration file with -c.')
  const nacos = values.nacos === undefined ? undefined : nacosSource({ ...nacosEntry(values.nacos), profiles })
  const logger = standardErrorLogger()
  const options = await loadConfig(files, { profiles, logger })
  if (!options.gateway && !nacos && plugins.length === 0)
    throw new Error(
      `${files.join(', ')}: there is no "gateway" section and no "spring.cloud.gateway", so nothing to serve.`,
    )
  const lb = createLoadBalancer(options)
  let gateway: Gateway | undefined
  let hasServed = false
  try {
    const layers: object[] = []
    for (const plugin of plugins) layers.push(await loadPlugin(plugin, lb))
    if (port !== undefined) layers.push({ server: { port } })
    if (address !== undefined) layers.push({ server: { address } })
    if (adminPort !== undefined) layers.push({ admin: { port: adminPort } })
    gateway = createGateway(lb, combine(...layers))
    const stopRequested = nextSignal()
    const listening = gateway.listen()
    // At once, so that the gateway never calls itself ready without the routes that Nacos holds.
    if (nacos || !values['no-watch']) lb.follow(nacos ?? fileSource(files, { profiles }))
    const { url, adminUrl } = await listening
    console.log(`Listening on ${url}${adminUrl ? `, admin on ${adminUrl}` : ''}`)
    hasServed = true
    await stopRequested
    logger.info('evenkeel: stopping once the requests under way have finished')
    return 0
  } finally {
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

function nacosEntry(text: string) {
  const [, serverAddr, group, dataId, namespace] =
    /^((?:https?:\/\/)?[^/]+)\/([^/]+)\/([^/?]+)(?:\?namespace=(.+))?$/.exec(text) ?? []
  if (!serverAddr || !dataId) throw new UsageError('--nacos takes host:port/group/dataId.')
  const { NACOS_USERNAME: username, NACOS_PASSWORD: password } = process.env
  return { serverAddr, group, dataId, namespace, username, password }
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

import { unescape as percentDecode } from 'node:querystring'
import type { Environment } from '../../core/environment.js'
import { unauthorized } from '../../discovery/errors.js'
import { pollEvery } from '../../discovery/polling.js'
import { validInstances } from '../../discovery/valid-instances.js'
import { type HttpAnswer, jsonOf } from '../adapter/answers.js'
import { HttpServers, type RegistryServer } from '../adapter/http-servers.js'
import type { Adapter } from '../adapter/registry.js'
import { type Ask, appPath, eurekaEntry } from './entry.js'
import { applicationsOf, checkMetadataKeys, describeInfo, type InstanceInfo, listOf } from './instance-info.js'
import { type EurekaSettings, parseEurekaUrl } from './options.js'

const HEADERS = { accept: 'application/json', 'accept-encoding': 'gzip', 'content-type': 'application/json' }

export function eurekaAdapter(settings: EurekaSettings, { clock }: Environment): Adapter {
  const servers = new HttpServers(
    'Eureka',
    settings.url.map((url) => serverAt(url, settings)),
    settings,
    clock,
  )

  const ask: Ask = async (request) => {
    const answer = await servers.request({ ...request, headers: HEADERS, skipsRefusals: true })
    if (answer.status === 401) throw unauthorized('Eureka', 'status 401', 'Check the username and the password')
    if (answer.status !== 403) return answer
    // A server that starts empty may refuse reads for a while. That is an outage, and no fault of this client's.
    if (request.method === 'GET') throw new Error('Eureka answered 403: it has just started, or this user may not read')
    throw unauthorized('Eureka', 'status 403', "Check the user's rights, and that CSRF protection leaves /eureka out")
  }

  /**
   * Spring finds a service by its virtual host name, in any letter case. The server knows only the exact spelling, so
   * the application of that name is asked for others. It is also the second choice.
   */
  async function lookUp(serviceId: string, signal: AbortSignal): Promise<InstanceInfo[]> {
    const read = (answer: HttpAnswer) => applicationsOf(jsonOf('Eureka', answer))
    const answer = await ask({ method: 'GET', path: appPath(serviceId), signal })
    const own = answer.status === 404 ? [] : read(answer).flatMap(({ instance }) => listOf(instance))
    const spellingsIn = (info: InstanceInfo) =>
      (info.vipAddress || serviceId).split(',').filter((name) => name.toLowerCase() === serviceId.toLowerCase())
    const found = own.filter((info) => spellingsIn(info).length > 0)
    for (const name of new Set([serviceId, ...own.flatMap(spellingsIn)])) {
      const virtual = await ask({ method: 'GET', path: `/vips/${encodeURIComponent(name)}`, signal })
      // An unknown name gets an empty list here, so a 404 for both means that the URL is wrong.
      if (virtual.status === 404 && answer.status !== 404) continue
      const others = read(virtual).filter((each) => each.name && each.name.toUpperCase() !== serviceId.toUpperCase())
      found.push(...others.flatMap(({ instance }) => listOf(instance)))
    }
    return found.length > 0 ? found : own
  }

  return {
    name: 'Eureka',
    heartbeat: () => settings.heartbeat,
    recordOf: ({ serviceId, instanceId }) => [settings.url, serviceId.toUpperCase(), instanceId],
    watch(serviceId, context) {
      const describe = (info: InstanceInfo) => describeInfo(info, settings.preferIpAddress)
      const toInstances = validInstances(serviceId, context.log, describe)
      return pollEvery(settings.interval, context, async (signal) => toInstances(await lookUp(serviceId, signal)))
    },
    async services() {
      const applications = applicationsOf(jsonOf('Eureka', await ask({ method: 'GET', path: '/apps' })))
      return applications.filter(({ instance }) => listOf(instance).length > 0).map(({ name }) => name.toLowerCase())
    },
    check: checkMetadataKeys,
    entry: () => eurekaEntry(ask, settings),
    close: () => servers.close(),
  }
}

/** Credentials may be in the URL, as Spring's `defaultZone` has them. */
function serverAt(address: string, { username, password }: EurekaSettings): RegistryServer {
  const url = parseEurekaUrl(address) as URL
  if (url.pathname === '/') url.pathname = '/eureka'
  const credentials = url.username
    ? percentDecode(`${url.username}:${url.password}`)
    : username && `${username}:${password}`
  return { url, authorization: credentials && `Basic ${Buffer.from(credentials).toString('base64')}` }
}

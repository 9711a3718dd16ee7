import { unescape as percentDecode } from 'node:querystring'
import type { Environment } from '../../core/environment.js'
import type { ServiceInstance } from '../../core/instance.js'
import { unauthorized } from '../../discovery/errors.js'
import { validInstances } from '../../discovery/valid-instances.js'
import { type HttpAnswer, jsonOf, textOf } from '../adapter/answers.js'
import { type HttpRequest, type HttpServer, HttpServers } from '../adapter/http-servers.js'
import { pollEvery } from '../adapter/poll-every.js'
import type { Adapter } from '../adapter/registry.js'
import type { RegistryEntry } from '../registration/kept-registration.js'
import { applicationsOf, checkMetadataKeys, describeInfo, type InstanceInfo, listOf, toInfo } from './instance-info.js'
import { type EurekaSettings, parseEurekaUrl } from './options.js'

type Ask = (request: HttpRequest) => Promise<HttpAnswer>

const HEADERS = { accept: 'application/json', 'content-type': 'application/json' }

const appPath = (serviceId: string) => `/apps/${encodeURIComponent(serviceId.toUpperCase())}`

export function eurekaAdapter(settings: EurekaSettings, { clock }: Environment): Adapter {
  const servers = new HttpServers(
    'Eureka',
    settings.url.map((url) => serverAt(url, settings)),
    settings,
    clock,
  )

  const ask: Ask = async (request) => {
    const answer = await servers.request({ ...request, headers: HEADERS })
    if (answer.status === 401) throw unauthorized('Eureka', 'status 401', 'Check the username and the password')
    if (answer.status !== 403) return answer
    // A server that starts empty refuses reads for five minutes. That is an outage, and no fault of this client's.
    if (request.method === 'GET') throw new Error('Eureka answered 403: it has just started, or this user may not read')
    throw unauthorized('Eureka', 'status 403', "Check the user's rights, and that CSRF protection leaves /eureka out")
  }

  async function lookUp(serviceId: string, signal: AbortSignal): Promise<InstanceInfo[]> {
    let answer = await ask({ method: 'GET', path: appPath(serviceId), signal })
    // The name may be a virtual host name. Unlike the first 404, one here means that the URL is wrong.
    if (answer.status === 404)
      answer = await ask({ method: 'GET', path: `/vips/${encodeURIComponent(serviceId)}`, signal })
    return applicationsOf(jsonOf('Eureka', answer)).flatMap(({ instance }) => listOf(instance))
  }

  return {
    name: 'Eureka',
    heartbeat: settings.heartbeat,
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

function eurekaEntry(ask: Ask, settings: EurekaSettings): RegistryEntry {
  const pathOf = ({ serviceId, instanceId }: ServiceInstance) =>
    `${appPath(serviceId)}/${encodeURIComponent(instanceId)}`
  let changedAt = 0

  return {
    async write(instance) {
      // Eureka says 204 to a record that is older than the one it has, and keeps its own.
      changedAt = Math.max(Date.now(), changedAt + 1)
      const body = JSON.stringify({ instance: toInfo(instance, settings, changedAt) })
      textOf('Eureka', await ask({ method: 'POST', path: appPath(instance.serviceId), body }))
    },
    async renew(instance) {
      // The timestamp makes a server that missed the last change answer 404 as well.
      const answer = await ask({ method: 'PUT', path: `${pathOf(instance)}?status=UP&lastDirtyTimestamp=${changedAt}` })
      if (answer.status === 404) return false
      textOf('Eureka', answer)
      return true
    },
    async remove(instance) {
      const answer = await ask({ method: 'DELETE', path: pathOf(instance) })
      if (answer.status !== 404) textOf('Eureka', answer)
    },
  }
}

/** Credentials may be in the URL, as Spring's `defaultZone` has them. */
function serverAt(address: string, { username, password }: EurekaSettings): HttpServer {
  const url = parseEurekaUrl(address) as URL
  if (url.pathname === '/') url.pathname = '/eureka'
  const credentials = url.username
    ? percentDecode(`${url.username}:${url.password}`)
    : username && `${username}:${password}`
  return { url, authorization: credentials && `Basic ${Buffer.from(credentials).toString('base64')}` }
}

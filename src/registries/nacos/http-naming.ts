import type { ServiceInstance } from '../../core/instance.js'
import { createLog } from '../../core/logger.js'
import { loadPeer } from '../../core/optional-peer.js'
import { pollEvery } from '../../discovery/polling.js'
import { isRecord } from '../../support/schema.js'
import { jsonOf, textOf } from '../adapter/answers.js'
import { hostWriter, type NacosHost } from './hosts.js'
import { hostsOf, type Naming } from './naming.js'
import { GROUP_SEPARATOR, type NacosSettings } from './options.js'
import type { NacosHttpRequest, NacosTransport } from './transport.js'

/** The layer of the `nacos` package that words the v1 requests. It has no typings. */
interface NamingProxy {
  queryList(service: string, clusters: string, udpPort: number, healthyOnly: boolean): Promise<string>
  getServiceList(page: number, size: number, group: string): Promise<{ data: unknown }>
  registerService(service: string, group: string, host: NacosHost): Promise<string>
  deregisterService(service: string, host: NacosHost): Promise<string>
  _reqAPI(path: string, query: Record<string, string>, method: NacosHttpRequest['method']): Promise<string>
}

const NO_UDP_PUSH = 0
const INSTANCE_NOT_FOUND = 20404
/** How servers before 1.4 speak of a service that has never had an instance. */
const UNKNOWN_SERVICE = /service not found/i

/** Naming over the v1 HTTP API, which has to be polled. */
export async function httpNaming(transport: NacosTransport, settings: NacosSettings): Promise<Naming> {
  const { namespace, cluster, interval } = settings
  const proxy = await createProxy(transport, namespace)
  const grouped = (name: string, group: string) => `${group}${GROUP_SEPARATOR}${name}`

  return {
    watch: (name, group, environment) =>
      pollEvery(interval, environment, async () => {
        const text = await proxy.queryList(grouped(name, group), '', NO_UDP_PUSH, false)
        return hostsOf(jsonOf('Nacos', { status: 200, text }))
      }),

    listPage: async (group, page, size) => (await proxy.getServiceList(page, size, group)).data,

    entry(group) {
      const toHost = hostWriter(cluster)
      const nameOf = (instance: ServiceInstance) => grouped(instance.serviceId, group)
      return {
        write: async (instance, status) =>
          void (await proxy.registerService(nameOf(instance), group, toHost(instance, status))),
        remove: async (instance) => void (await proxy.deregisterService(nameOf(instance), toHost(instance))),
        // The package's own beat hides failures, and the code that asks for a new registration.
        async renew(instance, status) {
          const { ip, port, weight, metadata } = toHost(instance)
          const serviceName = nameOf(instance)
          const answer = await transport.http({
            method: 'PUT',
            path: '/v1/ns/instance/beat',
            query: { namespaceId: namespace, serviceName, clusterName: cluster, ip, port: String(port) },
            // A server that has forgotten the instance may rebuild it from the beat, so the beat is complete. But
            // a beat cannot say "disabled".
            form: status === 'up' ? { beat: JSON.stringify({ serviceName, cluster, ip, port, weight, metadata }) } : {},
          })
          const result = jsonOf('Nacos', answer)
          return !isRecord(result) || result.code !== INSTANCE_NOT_FOUND
        },
      }
    },
  }
}

export const loadNamingProxy = () =>
  loadPeer<new (options: object) => NamingProxy>('nacos', 'Nacos over HTTP', async () => ({
    default: requireFromNacos('nacos-naming/lib/naming/proxy'),
  }))

// The package's public client binds a UDP port that takes instance lists from anyone, and drops empty lists. Its
// proxy does neither, but it puts the password in every URL and loses the status, so the transport does its sending.
async function createProxy(transport: NacosTransport, namespace: string): Promise<NamingProxy> {
  const NameProxy = await loadNamingProxy()
  const proxy = new NameProxy({ namespace, logger: createLog(undefined) })
  proxy._reqAPI = async (path, given, method) => {
    // r-nacos knows only the newer name.
    const query = given.enable === 'false' ? { ...given, enabled: 'false' } : given
    const answer = await transport.http({ method, path: path.replace(/^\/nacos/, ''), query })
    return answer.status === 404 && UNKNOWN_SERVICE.test(answer.text) ? '{"hosts":[]}' : textOf('Nacos', answer)
  }
  return proxy
}

/** No bundler can follow this, so in a bundle the package is looked for beside the program. */
function requireFromNacos<Exports>(path: string): Exports {
  const { createRequire } = process.getBuiltinModule('node:module')
  return createRequire(createRequire(import.meta.url || (process.argv[1] as string)).resolve('nacos'))(path)
}

import { startLink } from '../../support/link.mjs'
import { startNacos } from '../../support/nacos.mjs'
import { freePort } from '../../support/server.mjs'
import { send } from './http.mjs'

const external = process.env.EVENKEEL_TEST_NACOS

const nacosOver = (protocol) => ({
  name: `${external ? 'Nacos' : 'r-nacos'} over ${protocol}`,
  adapter: 'nacos',
  restartable: !external,
  pushes: protocol === 'grpc',
  async start() {
    const server = external ? undefined : await startNacos()
    const { origin, hostname, port } = new URL(external ?? server.url)
    const optionsAt = (serverAddr) => ({ serverAddr, protocol, timeout: '10s', interval: '200ms', heartbeat: '1s' })
    const instance = (method, serviceName, fields) =>
      send(method, `${origin}/nacos/v1/ns/instance?${new URLSearchParams({ serviceName, ip: '127.0.0.1', ...fields })}`)
    return {
      server,
      options: optionsAt(origin),
      async link(onAnswer) {
        const from = await freePort(1000)
        const relay = (offset) =>
          startLink({ host: hostname, port: Number(port) + offset }, { from: from + offset, onAnswer })
        const links = [await relay(0), await relay(1000)]
        const onBoth = (action) => () => links.map((link) => link[action]())
        const options = optionsAt(`127.0.0.1:${from}`)
        return { options, silence: onBoth('silence'), restore: onBoth('restore'), close: onBoth('close') }
      },
      put: (service, fields) => instance('POST', service, fields),
      putMalformed: (service) => instance('POST', service, { ip: 'not:a:host', port: 1 }),
      remove: (service, port) => instance('DELETE', service, { port }),
      springProperties: (metadata) => ({
        'spring.cloud.nacos.discovery.enabled': true,
        'spring.cloud.nacos.discovery.server-addr': `${hostname}:${port}`,
        ...metadata('spring.cloud.nacos.discovery.metadata'),
      }),
    }
  },
})

export const nacosGrpc = nacosOver('grpc')
export const nacosHttp = nacosOver('http')

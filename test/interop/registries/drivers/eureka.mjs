import { join } from 'node:path'
import { mavenFixture } from '../../support/install.mjs'
import { startSpring } from '../../support/server.mjs'
import { linkTo, send } from './http.mjs'

export const eureka = {
  name: 'Eureka',
  adapter: 'eureka',
  restartable: true,
  async start() {
    const jar = join(await mavenFixture(new URL('../fixtures/eureka-server', import.meta.url)), 'eureka-server.jar')
    const server = await startSpring(jar, {}, { readyPath: '/eureka/apps' })
    const url = `${server.url}/eureka`
    const optionsAt = (address) => ({ url: address, timeout: '10s', interval: '200ms', heartbeat: '1s' })
    const put = (service, { port, weight = 1, ...fields }) =>
      send('POST', `${url}/apps/${service}`, {
        instance: {
          instanceId: `${service}-${port}`,
          app: service.toUpperCase(),
          hostName: '127.0.0.1',
          ipAddr: '127.0.0.1',
          status: 'UP',
          port: { $: port, '@enabled': 'true' },
          metadata: { weight: String(weight) },
          dataCenterInfo: { '@class': 'com.netflix.appinfo.InstanceInfo$DefaultDataCenterInfo', name: 'MyOwn' },
          ...fields,
        },
      })
    return {
      // Eureka keeps nothing on disk, so every restart is one without data.
      server,
      url,
      options: optionsAt(url),
      link: () => linkTo(url, optionsAt),
      put,
      putMalformed: (service) => put(service, { port: 1, hostName: 'not a host' }),
      remove: (service, port) => send('DELETE', `${url}/apps/${service}/${service}-${port}`),
      springProperties: (metadata) => ({
        'eureka.client.enabled': true,
        'eureka.client.service-url.defaultZone': `${url}/`,
        ...metadata('eureka.instance.metadata-map'),
      }),
    }
  },
}

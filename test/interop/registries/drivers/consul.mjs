import { startFakeConsul } from '../../../registries/consul/fake-agent.mjs'
import { freePort } from '../../support/server.mjs'
import { linkTo, send } from './http.mjs'

const external = process.env.EVENKEEL_TEST_CONSUL

export const consul = {
  name: external ? 'Consul' : 'a fake of Consul',
  adapter: 'consul',
  restartable: !external,
  pushes: true,
  async start() {
    const server = external ? undefined : await startFakeConsul({ port: await freePort() })
    const url = external ?? server.url
    const optionsAt = (address) => ({ url: address, timeout: '10s', wait: '1s', check: { ttl: '3s' } })
    const register = (definition) => send('PUT', `${url}/v1/agent/service/register`, definition)
    return {
      server,
      options: optionsAt(url),
      link: (onAnswer) => linkTo(url, optionsAt, onAnswer),
      put: (service, { port, weight = 1 }) =>
        register({
          ID: `${service}-${port}`,
          Name: service,
          Address: '127.0.0.1',
          Port: port,
          Weights: { Passing: weight, Warning: 1 },
        }),
      putMalformed: (service) => register({ ID: `${service}-0`, Name: service, Address: '127.0.0.1' }),
      remove: (service, port) => send('PUT', `${url}/v1/agent/service/deregister/${service}-${port}`),
      springProperties: (metadata) => ({
        'spring.cloud.consul.enabled': true,
        'spring.cloud.consul.host': new URL(url).hostname,
        'spring.cloud.consul.port': new URL(url).port,
        ...metadata('spring.cloud.consul.discovery.metadata'),
      }),
    }
  },
}

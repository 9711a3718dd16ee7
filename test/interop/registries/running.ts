import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { afterAll, beforeAll, onTestFinished } from 'vitest'
import { consulDiscovery } from '../../../src/registries/consul/index.js'
import { dnsDiscovery } from '../../../src/registries/dns/index.js'
import { eurekaDiscovery } from '../../../src/registries/eureka/index.js'
import { kubernetesDiscovery } from '../../../src/registries/kubernetes/index.js'
import { nacosDiscovery } from '../../../src/registries/nacos/index.js'
import { zookeeperDiscovery } from '../../../src/registries/zookeeper/index.js'
import { closedAfterTest } from '../../registries/registration/watching.js'

const FACTORIES = {
  consul: consulDiscovery,
  dns: dnsDiscovery,
  eureka: eurekaDiscovery,
  kubernetes: kubernetesDiscovery,
  nacos: nacosDiscovery,
  zookeeper: zookeeperDiscovery,
}

/** Runs the driver's server around the enclosing suite. Adds `client(options)` to what the driver gives. */
export function running(driver) {
  const self = {
    adapter: driver.adapter,
    client: (options = {}) => closedAfterTest(FACTORIES[driver.adapter]({ ...self.options, ...options })),
  }
  beforeAll(async () => void Object.assign(self, await driver.start()))
  afterAll(() => self.server?.stop())
  return self
}

/** A contributor's server keeps what earlier runs left in it. */
export const uniqueName = (prefix = 'orders') => `${prefix}-${randomBytes(4).toString('hex')}`

/** Runs a program of ./processes, which imports the built package, and waits for its first message. */
export async function startProcess(name, settings) {
  const child = fork(new URL(`./processes/${name}.mjs`, import.meta.url), [JSON.stringify(settings)], {
    execArgv: [],
    silent: true,
  })
  onTestFinished(() => void child.kill('SIGKILL'))
  let output = ''
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk))
  const ended = once(child, 'close').then(([code]) => ({ code, output }))
  const early = ended.then(() => Promise.reject(new Error(`${name} ended before it was ready:\n${output}`)))
  const [ready] = await Promise.race([once(child, 'message'), early])
  return Object.assign(child, { ended, ready })
}

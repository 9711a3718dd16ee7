import { writeFileSync } from 'node:fs'
import { hostname } from 'node:os'
import { join } from 'node:path'
import { mavenFixture } from '../../support/install.mjs'
import { freePort, QUICK_START, scratchFolder, startServer } from '../../support/server.mjs'
import { withPlainClient } from './zookeeper.mjs'

/** Dubbo refuses `localhost` and `127.*`, or listens on every interface instead. This is 127.0.0.1 as one number. */
const LOOPBACK = '2130706433'

/** The application `shop`, with both the dubbo and the tri protocol. It is ready once it has registered. */
export async function startDubbo(zooKeeperPort) {
  const target = await mavenFixture(new URL('../fixtures/dubbo-provider', import.meta.url))
  const [folder, dubboPort] = [scratchFolder('dubbo'), await freePort(1)]
  const triplePort = dubboPort + 1
  writeFileSync(join(folder, 'hosts'), `127.0.0.1 localhost provider.test ${hostname()}\n`)
  const properties = {
    'jdk.net.hosts.file': join(folder, 'hosts'),
    'java.net.preferIPv4Stack': true,
    // It would probe each interface, and keep a cache in the home folder.
    'dubbo.network.interface.ignored': '.*',
    'user.home': folder,
  }
  const nodes = () => withPlainClient(zooKeeperPort, (call) => call('getChildren', '/services/shop'))
  const server = await startServer({
    command: 'java',
    args: [
      ...QUICK_START,
      ...Object.entries(properties).map(([key, value]) => `-D${key}=${value}`),
      ...['-cp', `${target}/classes:${target}/dependency/*`, 'shop.Provider'],
      ...['shop', `127.0.0.1:${zooKeeperPort}`, dubboPort, triplePort],
    ],
    env: { DUBBO_IP_TO_BIND: 'provider.test', DUBBO_IP_TO_REGISTRY: LOOPBACK },
    cwd: folder,
    ready: async () => (await nodes()).length > 0,
  })
  return Object.assign(server, { dubboPort, triplePort })
}

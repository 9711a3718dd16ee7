import { once } from 'node:events'
import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { promisify } from 'node:util'
import zookeeperClient from 'node-zookeeper-client'
import { mavenFixture } from '../../support/install.mjs'
import { freePort, QUICK_START, scratchFolder, startServer } from '../../support/server.mjs'
import { linkTo } from './http.mjs'

/** What the server says of itself, such as "Mode: leader". */
export function statusOf(port) {
  const socket = connect(port, '127.0.0.1').setTimeout(2000, () => socket.destroy())
  socket.write('srvr')
  return text(socket)
}

/** One server, ready once it serves. Start the members of an `ensemble`, which is `{ id, members }`, together. */
export async function startZooKeeper(ensemble = undefined) {
  const jars = join(await mavenFixture(new URL('../fixtures/zookeeper', import.meta.url)), 'dependency', '*')
  const port = await freePort()
  const folder = scratchFolder('zookeeper')
  const dataDir = join(folder, 'data')
  const settings = {
    dataDir,
    clientPort: port,
    clientPortAddress: '127.0.0.1',
    'admin.enableServer': false,
    tickTime: 500,
    maxSessionTimeout: 60_000,
    initLimit: 40,
    syncLimit: 20,
    forceSync: 'no',
    preAllocSize: 1024,
    ...ensemble?.members,
  }
  const wipe = () => {
    rmSync(dataDir, { recursive: true, force: true })
    mkdirSync(dataDir)
    if (ensemble) writeFileSync(join(dataDir, 'myid'), String(ensemble.id))
  }
  wipe()
  writeFileSync(
    join(folder, 'zoo.cfg'),
    Object.entries(settings)
      .map((pair) => pair.join('='))
      .join('\n'),
  )
  const server = await startServer({
    command: 'java',
    args: [...QUICK_START, '-cp', jars, 'org.apache.zookeeper.server.quorum.QuorumPeerMain', join(folder, 'zoo.cfg')],
    ready: async () => (await statusOf(port)).includes('Mode: '),
  })
  return Object.assign(server, { port, wipe })
}

/** Runs `work` with a plain client, whose methods it calls by name: `call('remove', path)`. */
export async function withPlainClient(port, work) {
  const client = zookeeperClient.createClient(`127.0.0.1:${port}`)
  client.connect()
  await once(client, 'connected')
  try {
    return await work((method, ...args) => promisify(client[method]).apply(client, args))
  } finally {
    client.close()
    await once(client, 'disconnected')
  }
}

export const zookeeper = {
  name: 'ZooKeeper',
  adapter: 'zookeeper',
  restartable: true,
  pushes: true,
  async start() {
    const server = await startZooKeeper()
    const connectString = `127.0.0.1:${server.port}`
    const optionsAt = (address) => ({ connectString: address, timeout: '10s', sessionTimeout: '5s' })
    const write = (service, id, data) =>
      withPlainClient(server.port, async (call) => {
        const path = `/services/${service}/${id}`
        await call('mkdirp', `/services/${service}`)
        await call((await call('exists', path)) ? 'setData' : 'create', path, Buffer.from(data))
      })
    return {
      server,
      options: optionsAt(connectString),
      link: (onAnswer) => linkTo(`tcp://${connectString}`, optionsAt, onAnswer),
      write,
      put(service, { port, weight = 1, ...fields }) {
        const node = { name: service, id: `${service}-${port}`, address: '127.0.0.1', port, sslPort: null }
        return write(service, node.id, JSON.stringify({ ...node, payload: { metadata: { weight } }, ...fields }))
      },
      putMalformed: (service) => write(service, 'broken', '{"name":'),
      remove: (service, port) =>
        withPlainClient(server.port, async (call) => {
          const folder = `/services/${service}`
          const children = await call('getChildren', folder)
          await call('remove', `${folder}/${children.find((child) => child.endsWith(`-${port}`))}`)
          // As happens to the parents that Curator makes. A process that has registered again by now prevents it.
          if (children.length === 1) await call('remove', folder).catch(() => {})
        }),
      springProperties: (metadata) => ({
        'spring.cloud.zookeeper.enabled': true,
        'spring.cloud.zookeeper.connect-string': connectString,
        ...metadata('spring.cloud.zookeeper.discovery.metadata'),
      }),
    }
  },
}

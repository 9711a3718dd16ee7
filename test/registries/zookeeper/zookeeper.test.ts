// The adapter meets a real ZooKeeper in the interop suite. Here are its format, and a fake for answers that are wrong.
import { once } from 'node:events'
import { createServer } from 'node:net'
import { expect, it, onTestFinished } from 'vitest'
import { createInstance } from '../../../src/index.js'
import { describeNode, toNode } from '../../../src/registries/zookeeper/curator.js'
import { zookeeperDiscovery } from '../../../src/registries/zookeeper/index.js'
import { freePort } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { closedAfterTest, watching } from '../registration/watching.js'

const read = (fields) =>
  describeNode(['/n', Buffer.from(JSON.stringify({ address: '127.0.0.1', port: 80, ...fields }))])

it.each([
  [
    { payload: null, sslPort: null },
    { port: 80, secure: false },
  ],
  [{ sslPort: 443 }, { port: 443, secure: true }],
  [{ sslPort: 0 }, { port: 80, secure: true }],
  [
    { port: null, sslPort: 443 },
    { port: 443, secure: true },
  ],
  [{ payload: { metadata: { instance_status: 'up' } } }, { port: 80 }],
])('reads %j as Java does', (fields, expected) => {
  expect(read(fields)).toMatchObject(expected)
})

it.each([
  ['[{"port":20880,"protocol":"dubbo"},{"port":50052,"protocol":"tri"}]', 50052],
  ['[{"port":20880,"protocol":"dubbo"}]', 80],
  ['[null]', 80],
  ['{"port":', 80],
])("takes from Dubbo's endpoints %s the port %d", (endpoints, port) => {
  expect(read({ payload: { metadata: { 'dubbo.endpoints': endpoints } } })).toMatchObject({ port })
})

it('leaves out an instance that is disabled or out of service', () => {
  expect(read({ enabled: false })).toBeUndefined()
  expect(read({ payload: { metadata: { instance_status: 'OUT_OF_SERVICE' } } })).toBeUndefined()
})

it.each(['', 'null', '[]', '{"a":'])('names the node that holds %j', (data) => {
  expect(() => describeNode(['/services/orders/x', Buffer.from(data)])).toThrow('"/services/orders/x"')
})

it('writes both ports of a secure instance', () => {
  const node = JSON.parse(String(toNode(createInstance('orders', 'https://127.0.0.1:8443'), 1)))
  expect(node).toMatchObject({ port: 8443, sslPort: 8443, payload: { metadata: { instance_status: 'UP' } } })
})

function packet(...numbers) {
  const bytes = Buffer.alloc(4 * (numbers.length + 1))
  for (const [index, number] of [4 * numbers.length, ...numbers].entries()) bytes.writeInt32BE(number, 4 * index)
  return bytes
}

async function failureAgainst(port) {
  const client = closedAfterTest(zookeeperDiscovery({ connectString: `127.0.0.1:${port}`, timeout: '2s' }))
  return (await watching(client, 'orders').failed()).message
}

async function fakeServer(...replies) {
  const server = createServer((socket) => {
    const left = [...replies]
    socket.on('error', () => {}).on('data', () => socket.write(left.shift() ?? ''))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  return server.address().port
}

it('survives an error code that the package does not know', async () => {
  const welcome = packet(0, 30_000, 0, 1, 16, 0, 0, 0, 0)
  const throttled = packet(0, 0, 1, -127)
  expect(await failureAgainst(await fakeServer(welcome, throttled))).toContain('Unknown code: -127')
})

it('gives up a session whose every connection is welcomed and then dropped', async () => {
  const SESSION_ID_AT = 20
  const sessionIds = []
  const server = createServer((socket) => {
    socket.on('error', () => {})
    socket.once('data', (hello) => {
      sessionIds.push(hello.readBigInt64BE(SESSION_ID_AT))
      socket.end(packet(0, 3000, 0, 1, 16, 0, 0, 0, 0))
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  const connectString = `127.0.0.1:${server.address().port}`
  watching(closedAfterTest(zookeeperDiscovery({ connectString, sessionTimeout: '3s' })), 'orders')
  await eventually(() => expect(sessionIds.join()).toContain('1,0'), 20_000)
}, 30_000)

it('survives a port that is not ZooKeeper, and says when nothing listens', async () => {
  expect(await failureAgainst(await fakeServer(packet(1)))).toContain('cannot reach ZooKeeper')
  expect(await failureAgainst(await freePort())).toContain('ECONNREFUSED')
})

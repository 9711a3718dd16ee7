import { promisify } from 'node:util'
import grpc from '@grpc/grpc-js'
import { onTestFinished } from 'vitest'
import { grpcChannel } from '../../src/grpc-channel.js'

const method = (name, requestStream, responseStream) => ({
  path: `/test.Orders/${name}`,
  requestStream,
  responseStream,
  requestSerialize: (text) => Buffer.from(text),
  requestDeserialize: String,
  responseSerialize: (text) => Buffer.from(text),
  responseDeserialize: String,
})

/** A service whose messages are plain text, with a method of each shape. */
export const ORDERS = {
  get: method('Get', false, false),
  list: method('List', false, true),
  join: method('Join', true, false),
  chat: method('Chat', true, true),
}
const Orders = grpc.makeGenericClientConstructor(ORDERS, 'Orders')

export function clientOf(lb, options = undefined) {
  const channelOverride = grpcChannel(lb, 'orders', options)
  const client = new Orders('orders', grpc.credentials.createInsecure(), { channelOverride })
  onTestFinished(() => client.close())
  return client
}

export function plainClientOf({ port }) {
  const client = new Orders(`127.0.0.1:${port}`, grpc.credentials.createInsecure())
  onTestFinished(() => client.close())
  return client
}

export function metadataOf(values, options = undefined) {
  const metadata = new grpc.Metadata(options)
  for (const [key, value] of Object.entries(values)) metadata.set(key, value)
  return metadata
}

export const get = (client, text = '?', metadata = metadataOf({}), options = {}) =>
  promisify(client.get).call(client, text, metadata, options)

export function join(client, texts) {
  return new Promise((resolve, reject) => {
    const stream = client.join((error, text) => (error ? reject(error) : resolve(text)))
    for (const text of texts) stream.write(text)
    stream.end()
  })
}

/** A real grpc-js server, stopped when the test ends. `handlers` lie over ones that answer with its name. */
export async function grpcServer(name, handlers = {}, { port = 0, credentials = undefined, options = {} } = {}) {
  const calls = []
  const usual = {
    get: (_call, answer) => answer(null, name),
    list(call) {
      for (const letter of call.request.trim()) call.write(`${name} ${letter}`)
      call.end()
    },
    join: (call, answer) =>
      call.toArray().then(
        (texts) => answer(null, `${name} ${texts.join('')}`),
        () => {},
      ),
    chat: (call) => call.on('data', (text) => call.write(`${name} ${text}`)).on('end', () => call.end()),
  }
  const recorded = (key) => (call, answer) => {
    calls.push(call)
    ;(handlers[key] ?? usual[key])(call, answer)
  }
  const server = new grpc.Server(options)
  server.addService(ORDERS, Object.fromEntries(Object.keys(ORDERS).map((key) => [key, recorded(key)])))
  const bound = await promisify(server.bindAsync).call(
    server,
    `127.0.0.1:${port}`,
    credentials ?? grpc.ServerCredentials.createInsecure(),
  )
  onTestFinished(() => server.forceShutdown())
  return {
    calls,
    server,
    port: bound,
    with: (metadata) => ({ host: '127.0.0.1', port: bound, instanceId: name, metadata }),
    stop: () => server.forceShutdown(),
    drain: () => promisify(server.tryShutdown).call(server),
  }
}

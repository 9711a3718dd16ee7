// A FAKE of the gRPC port of Alibaba's server, written from its source.
import { promisify } from 'node:util'
import { Server, ServerCredentials } from '@grpc/grpc-js'
import { onTestFinished } from 'vitest'
import { nacosDiscovery } from '../../../src/registries/nacos/index.js'
import { decodePayload, encodePayload } from '../../../src/registries/nacos/payload.js'
import { closedAfterTest } from '../registration/watching.js'

export const host = (port, fields = {}) => ({
  ip: '127.0.0.1',
  port,
  weight: 1,
  healthy: true,
  enabled: true,
  ...fields,
})
export const infoOf = (hosts) => ({ serviceInfo: { name: 'orders', groupName: 'DEFAULT_GROUP', hosts } })
export const failure = (errorCode, message = '') => ({ resultCode: 500, errorCode, message })

/** The fields of a protobuf message that has only length-delimited ones, with numbers below 16. */
function* fieldsOf(message) {
  for (let offset = 0; offset < message.length; ) {
    const number = message[offset++] >> 3
    let [length, shift] = [0, 0]
    do length += (message[offset] & 0x7f) << (7 * shift++)
    while (message[offset++] & 0x80)
    yield [number, message.subarray(offset, offset + length)]
    offset += length
  }
}

/** The client's own decoder passes over the headers. */
function decodeRequest(payload) {
  const all = (message, wanted) =>
    [...fieldsOf(message)].flatMap(([number, bytes]) => (number === wanted ? [bytes] : []))
  const entries = all(all(payload, 2)[0], 7).map((entry) => [1, 2].map((number) => String(all(entry, number)[0])))
  return { ...decodePayload(payload), headers: Object.fromEntries(entries) }
}

export async function fakeNacos({ tls = undefined, at = 0, beforeSetup = async () => {} } = {}) {
  const fake = {
    /** By TCP connection: its stream, and the one instance that it may hold. */
    clients: new Map(),
    requests: [],
    responses: [],
    handlers: {
      SubscribeServiceRequest: () => infoOf([host(9001)]),
      InstanceRequest: ({ instance }, client) => void Object.assign(client, { instance }),
    },
    push(type, body) {
      for (const { stream } of fake.clients.values()) stream.write({ type, body })
    },
    instances: () => [...fake.clients.values()].flatMap(({ instance }) => instance ?? []),
  }
  const server = new Server()
  const unary = async (call, reply) => {
    const { type, body } = call.request
    const client = fake.clients.get(call.getPeer())
    fake.requests.push(call.request)
    const answer = client || type === 'ServerCheckRequest' ? await fake.handlers[type]?.(body, client) : failure(301)
    reply(null, { type: type.replace('Request', 'Response'), body: { resultCode: 200, errorCode: 0, ...answer } })
  }
  const duplex = (stream) => {
    const peer = stream.getPeer()
    stream.on('cancelled', () => fake.clients.delete(peer))
    stream.on('data', ({ type, body }) => {
      if (type === 'ConnectionSetupRequest') beforeSetup().then(() => fake.clients.set(peer, { stream, setup: body }))
      else fake.responses.push({ type, body })
    })
  }
  server.register('/Request/request', unary, encodePayload, decodeRequest, 'unary')
  server.register('/BiRequestStream/requestBiStream', duplex, encodePayload, decodePayload, 'bidi')
  const credentials = tls
    ? ServerCredentials.createSsl(null, [{ cert_chain: Buffer.from(tls.cert), private_key: Buffer.from(tls.key) }])
    : ServerCredentials.createInsecure()
  const port = await promisify(server.bindAsync).call(server, `127.0.0.1:${at}`, credentials)
  onTestFinished(() => server.forceShutdown())
  const serverAddr = `${tls ? 'https' : 'http'}://127.0.0.1:${port}`
  const client = (options = {}) =>
    closedAfterTest(nacosDiscovery({ serverAddr, grpcPortOffset: 0, protocol: 'grpc', timeout: '20s', ...options }))
  return Object.assign(fake, { port, serverAddr, client })
}

import { promisify } from 'node:util'
import { create, createFileRegistry, toJsonString } from '@bufbuild/protobuf'
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt'
import { connectNodeAdapter } from '@connectrpc/connect-node'
import grpc from '@grpc/grpc-js'
import { loadSync } from '@grpc/proto-loader'
import { onTestFinished } from 'vitest'
import { folderWith } from '../config/support.js'
import { serveGateway } from '../gateway/command.js'
import { codeBlocks, testDocs } from '../support/docs.js'
import { h2Backend } from '../support/h2.js'

const text = (name, number) => ({ name, number, type: 9, label: 1 })
const descriptors = create(FileDescriptorSetSchema, {
  file: [
    {
      name: 'orders.proto',
      syntax: 'proto3',
      messageType: [{ name: 'Order', field: [text('id', 1), text('item', 2)] }],
      service: [{ name: 'Orders', method: [{ name: 'Get', inputType: '.Order', outputType: '.Order' }] }],
    },
  ],
})
/** In place of the generator's file. */
const GENERATED = `
import { createFileRegistry, fromJsonString } from '@bufbuild/protobuf'
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt'
const descriptors = fromJsonString(FileDescriptorSetSchema, '${toJsonString(FileDescriptorSetSchema, descriptors)}')
export const Orders = createFileRegistry(descriptors).getService('Orders')`

testDocs('docs/http2.md', async () => {
  const service = createFileRegistry(descriptors).getService('Orders')
  const routes = (router) => router.service(service, { get: ({ id }) => ({ id, item: 'keel' }) })
  const { url } = await h2Backend('orders', connectNodeAdapter({ routes }))
  return { files: { 'gen/orders_pb.js': GENERATED }, prelude: `discovery.set('orders', ['${url}'])` }
})

testDocs('docs/gateway/http2.md', async () => {
  const [config, proto] = codeBlocks('docs/gateway/http2.md').map(({ code }) => code)
  const { shop } = grpc.loadPackageDefinition(loadSync(folderWith({ 'orders.proto': proto })('orders.proto')))
  const server = new grpc.Server()
  server.addService(shop.Orders.service, { get: ({ request }, answer) => answer(null, { ...request, item: 'keel' }) })
  const port = await promisify(server.bindAsync).call(server, '127.0.0.1:0', grpc.ServerCredentials.createInsecure())
  onTestFinished(() => server.forceShutdown())
  const path = folderWith({ 'evenkeel.yml': config.replace('9090', port).replace('8080', '0') })
  const gateway = await serveGateway(['-c', 'evenkeel.yml'], { cwd: path() })
  return { replace: { '127.0.0.1:8080': `127.0.0.1:${gateway.port}` } }
})

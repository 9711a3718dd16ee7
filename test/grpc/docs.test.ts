import { testDocs } from '../support/docs.js'
import { grpcServer } from './support.js'

const CLIENT = `
import grpc from '@grpc/grpc-js'
const get = { path: '/test.Orders/Get', requestSerialize: Buffer.from, responseDeserialize: String }
export const Orders = grpc.makeGenericClientConstructor({ get }, 'Orders')
`

testDocs('docs/grpc.md', async () => {
  const { port } = await grpcServer('a', { get: ({ request }, answer) => answer(null, `order ${request}`) })
  return { files: { 'orders-client.js': CLIENT }, prelude: `discovery.set('orders', ['127.0.0.1:${port}'])` }
})

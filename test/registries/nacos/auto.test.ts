// The choice of a protocol when a package is missing, on fakes of the server's two ports.
import { expect, it, onTestFinished, vi } from 'vitest'
import { nacosSource } from '../../../src/config/index.js'
import { follow } from '../../config/rollout.js'
import { balancerFor } from '../../support/balancer.js'
import { recordingLogger } from '../../support/logger.js'
import { freePort } from '../../support/servers.js'
import { watching } from '../registration/watching.js'
import { fakeNacos, host } from './fake-grpc.js'
import { fakeHttpNacos } from './fake-http.js'

const missing = vi.hoisted(() => new Set())

vi.mock('../../../src/core/optional-peer.js', async (original) => {
  const { loadPeer } = await original()
  const notFound = () => Promise.reject(Object.assign(new Error('not found'), { code: 'ERR_MODULE_NOT_FOUND' }))
  return { loadPeer: (name, neededBy, load) => loadPeer(name, neededBy, missing.has(name) ? notFound : load) }
})

/** A server whose HTTP port answers, and whose gRPC port is closed. */
async function without(...packages) {
  for (const name of packages) missing.add(name)
  onTestFinished(() => missing.clear())
  const http = await fakeHttpNacos({
    'GET /nacos/v1/ns/service/list': () => [200, { doms: [] }],
    'GET /nacos/v1/ns/instance/list': () => [200, { hosts: [host(9002)] }],
    'GET /nacos/v1/cs/configs': () => [200, 'zone: a'],
  })
  const [grpcPort, logger] = [await freePort(), recordingLogger()]
  const options = { serverAddr: http.url, protocol: 'auto', grpcPortOffset: grpcPort - http.port }
  return { grpcPort, options, logs: logger.lines, watch: () => watching(http.client({ ...options, logger }), 'orders') }
}

it('waits for the gRPC port while the package for HTTP is missing, and names that package', async () => {
  const { watch, grpcPort, logs } = await without('nacos')
  const seen = watch()
  expect((await seen.failed()).message).toMatch(/no connection to Nacos.*HTTP port answers.*npm install nacos/s)
  await fakeNacos({ at: grpcPort })
  await seen.ports(9001)
  expect(logs).toEqual([])
})

it('polls over HTTP, with a warning, while the package for gRPC is missing', async () => {
  const { watch, logs } = await without('@grpc/grpc-js')
  await watch().ports(9002)
  expect(logs).toEqual([expect.stringContaining('npm install @grpc/grpc-js')])
})

it('asks for the package for gRPC when both are missing', async () => {
  const { watch } = await without('nacos', '@grpc/grpc-js')
  expect(await watch().failed()).toMatchObject({
    code: 'MISSING_DEPENDENCY',
    message: expect.stringContaining('npm install @grpc/grpc-js'),
  })
})

it('reads config over HTTP with neither package', async () => {
  const { options } = await without('nacos', '@grpc/grpc-js')
  const seen = follow(balancerFor([]), nacosSource({ ...options, dataId: 'a.yml' }))
  await seen.takes('a')
  expect(seen.refusals).toEqual([])
})

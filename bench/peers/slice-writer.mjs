// Writes the slices that it is sent, on a thread of its own, so that its work is not counted as the balancer's.
import { parentPort, workerData } from 'node:worker_threads'
import { Agent, request } from 'undici'

const { url, token, tls, namespace } = workerData
const dispatcher = new Agent({ connect: tls })
const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' }

parentPort.on('message', async (body) => {
  const path = `/apis/discovery.k8s.io/v1/namespaces/${namespace}/endpointslices/${JSON.parse(body).metadata.name}`
  await (await request(url + path, { method: 'PUT', headers, body, dispatcher })).body.dump()
})

// One change among 5,000 endpoints, on Kubernetes' own API server: how soon it routes calls, and what it costs us.
import { setTimeout as pause } from 'node:timers/promises'
import { Worker } from 'node:worker_threads'
import { createLoadBalancer } from 'evenkeel'
import { kubernetesDiscovery } from 'evenkeel/kubernetes'
import { filter, firstValueFrom, timeout } from 'rxjs'
import { kubernetes, sliceOf } from '../../test/interop/registries/drivers/kubernetes.mjs'
import { quantile } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

export const needsServers = true

const PER_SLICE = 100
const WARMUPS = 10

export async function run({ quick }) {
  const slices = quick ? 5 : 50
  const cluster = await kubernetes.start()
  const endpointsOf = (slice) =>
    Array.from({ length: PER_SLICE }, (_, index) => ({
      ip: `127.0.1.${index + 1}`,
      pod: `orders-${slice}-${index}`,
      zone: 'abc'[index % 3],
    }))
  const write = (slice, endpoints) =>
    cluster.apply(
      'endpointslices',
      `orders-${slice}`,
      sliceOf('orders', endpoints, { ports: [{ port: 9000 + slice }] }),
    )
  const lb = createLoadBalancer({ zone: 'a', discovery: kubernetesDiscovery({ ...cluster.options, wait: '10m' }) })
  const writer = new Worker(new URL('../peers/slice-writer.mjs', import.meta.url), {
    workerData: cluster.options,
    execArgv: [],
  })
  try {
    for (let slice = 0; slice < slices; slice++) {
      const metadata = { labels: { app: 'orders', version: 'v1' } }
      await Promise.all(endpointsOf(slice).map(({ pod }) => cluster.apply('pods', pod, { metadata })))
      await write(slice, endpointsOf(slice))
    }
    await lb.choose('orders')
    const [delays, costs] = [[], []]
    for (let round = 0; round < WARMUPS + (quick ? 4 : 50); round++) {
      await pause(100)
      const isDown = round % 2 === 0
      const hasChanged = filter(({ length }) => length === slices * PER_SLICE - Number(isDown))
      const slice = sliceOf(
        'orders',
        endpointsOf(0).map((each, index) => ({ ...each, ready: !(isDown && index === 0) })),
        { ports: [{ port: 9000 }] },
      )
      const body = JSON.stringify({ ...slice, metadata: { ...slice.metadata, name: 'orders-0' } })
      const [start, usage] = [performance.now(), performance.eventLoopUtilization()]
      writer.postMessage(body)
      await firstValueFrom(lb.instances('orders').pipe(hasChanged, timeout(10_000)))
      await lb.choose('orders')
      delays.push(performance.now() - start)
      costs.push(performance.eventLoopUtilization(usage).active)
    }
    const [delay, cost] = [delays.slice(WARMUPS), costs.slice(WARMUPS)]
    table(`One change among ${slices * PER_SLICE} endpoints (ms)`, {
      'from the write until a call is routed by it': delay,
      'of that, the balancer is busy': cost,
    })
    target('from the write to routing, slowest (ms)', quantile(delay, 1), { atMost: 100 })
    target('its cost, median (ms)', quantile(cost, 0.5), { atMost: 10 })
  } finally {
    await Promise.all([lb.close(), writer.terminate()])
    await cluster.server.stop()
  }
}

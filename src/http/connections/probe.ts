import type { Shared } from '../../context/service-context.js'
import { systemClock } from '../../support/time/clock.js'
import type { H2Pool } from '../h2/pool.js'
import { H2Request } from '../h2/request.js'
import { Connections } from './connections.js'

/** An HTTP GET on a connection of its own, so that it neither queues behind calls nor hides a full accept queue. */
export const httpProbe: Shared['probeWith'] =
  (settings) =>
  async (instance, { path, port = instance.port }, signal) => {
    const connections = new Connections({ ...instance, port }, systemClock)
    connections.background = true
    const close = () => connections.destroy()
    signal.addEventListener('abort', close)
    try {
      const current = settings()
      // Another port belongs to another server, of which `protocol` says nothing.
      const statusCode = await (current.protocol === 'h2' && port === instance.port
        ? statusOverH2(connections.h2Pool(instance.secure, current), path)
        : statusOverHttp1(connections.pool(instance.secure, current), path))
      return statusCode >= 200 && statusCode < 300
    } finally {
      close()
    }
  }

async function statusOverHttp1({ pool, hostHeader }: ReturnType<Connections['pool']>, path: string): Promise<number> {
  const { statusCode, body } = await pool.request({ method: 'GET', path, headers: { host: hostHeader }, reset: true })
  await body.dump()
  return statusCode
}

function statusOverH2(pool: H2Pool, path: string): Promise<number> {
  return new Promise((resolve, onError) => {
    let status = 0
    const onHeaders = (statusCode: number) => {
      status = statusCode
      return true
    }
    const handler = { onConnect() {}, onHeaders, onData: () => true, onComplete: () => resolve(status), onError }
    pool.dispatch(new H2Request(pool, { method: 'GET', path }, handler))
  })
}

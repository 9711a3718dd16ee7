import type { Shared } from '../../context/service-context.js'
import { systemClock } from '../../support/time/clock.js'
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
      const { pool, hostHeader } = connections.pool(instance.secure, settings())
      const { statusCode, body } = await pool.request({
        method: 'GET',
        path,
        headers: { host: hostHeader },
        reset: true,
      })
      await body.dump()
      return statusCode >= 200 && statusCode < 300
    } finally {
      close()
    }
  }

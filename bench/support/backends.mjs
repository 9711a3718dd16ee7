import { fork } from 'node:child_process'
import { once } from 'node:events'

export const REPLY = '{"id":7,"name":"keel"}'

/**
 * Starts HTTP backends in one other process. Each behaviour is `{ delay, workers, status, size, gzip, tls, hang, stall: { share, delay } }`, all
 * optional; `{}` answers `REPLY` at once. The header `x-backend` gives a backend's index.
 */
export async function startBackends(behaviours) {
  const child = fork(new URL('backend-process.mjs', import.meta.url), { execArgv: [] })
  const ask = async (message) => {
    child.send(message)
    return (await once(child, 'message'))[0]
  }
  const ports = await ask({ start: behaviours, reply: REPLY })
  return {
    ports,
    urls: ports.map((port, index) => `http${behaviours[index].tls ? 's' : ''}://127.0.0.1:${port}`),
    /** The requests that each backend has seen since this was last called. */
    takeCounts: () => ask({ takeCounts: true }),
    behave: (index, behaviour) => ask({ index, behaviour }),
    /** With SIGKILL, so it also serves as a crash. */
    async stop() {
      if (child.kill('SIGKILL')) await once(child, 'exit')
    },
  }
}

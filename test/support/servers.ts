import { once } from 'node:events'
import { createServer } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import { onTestFinished } from 'vitest'

/**
 * A real HTTP server on loopback, stopped when the test ends. It answers with its `name` unless given a `handler`,
 * and keeps each request's method, url and headers in `requests`.
 */
export async function backend(name, handler = undefined, { host = '127.0.0.1', port = 0, tls = undefined } = {}) {
  const requests = []
  const listener = (request, response) => {
    requests.push({ method: request.method, url: request.url, headers: request.headers })
    if (self.handler) self.handler(request, response)
    else response.end(name)
  }
  const server = tls ? createSecureServer(tls, listener) : createServer(listener)
  await once(server.listen(port, host), 'listening')
  const bound = server.address().port
  const self = {
    name,
    handler,
    requests,
    server,
    host,
    port: bound,
    url: `${tls ? 'https' : 'http'}://${host.includes(':') ? `[${host}]` : host}:${bound}`,
    /** An instance description with this metadata. */
    with: (metadata) => ({ url: self.url, instanceId: name, metadata }),
    openConnections: () => new Promise((resolve) => server.getConnections((_, count) => resolve(count))),
    stop() {
      const closed = new Promise((resolve) => server.close(resolve))
      server.closeAllConnections()
      return closed
    },
    restart: () => once(server.listen(bound, host), 'listening'),
  }
  onTestFinished(() => void self.stop())
  return self
}

export const backends = (...names) => Promise.all(names.map((name) => backend(name)))

/** A port that nothing listens on. */
export async function freePort(host = '127.0.0.1') {
  const server = createServer()
  await once(server.listen(0, host), 'listening')
  const { port } = server.address()
  await new Promise((resolve) => server.close(resolve))
  return port
}

export async function readBody(stream) {
  return Buffer.concat(await stream.toArray())
}

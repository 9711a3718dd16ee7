// The Node peers of the gateway. Arguments: the kind, the port, and the backends, which each takes in turn.
import { Agent, createServer } from 'node:http'

const [kind, port, ...urls] = process.argv.slice(2)
let turn = 0
const next = (items) => items[turn++ % items.length]

const PROXIES = {
  async 'http-proxy'() {
    const { default: httpProxy } = await import('http-proxy')
    const proxy = httpProxy.createProxyServer({ agent: new Agent({ keepAlive: true }) })
    const targets = urls.map((url) => ({ host: '127.0.0.1', port: new URL(url).port }))
    proxy.on('error', (_error, _request, response) => response.destroy())
    createServer((request, response) => proxy.web(request, response, { target: next(targets) })).listen(
      port,
      '127.0.0.1',
    )
  },

  async '@fastify/http-proxy'() {
    const [{ default: fastify }, { default: plugin }] = await Promise.all([
      import('fastify'),
      import('@fastify/http-proxy'),
    ])
    const replyOptions = { getUpstream: () => next(urls) }
    await fastify()
      .register(plugin, { upstream: '', replyOptions })
      .listen({ port: Number(port), host: '127.0.0.1' })
  },

  // No routes, retries, timeouts or header rules: about the most that node:http and undici can do.
  async 'featureless Node'() {
    const { Pool } = await import('undici')
    const pools = urls.map((url) => new Pool(url))
    createServer(({ method, url, headers }, response) => {
      const handler = {
        onConnect() {},
        onHeaders: (status, raw) =>
          !!response.writeHead(
            status,
            raw.map((text) => text.latin1Slice()),
          ),
        onData: (chunk) => response.write(chunk) || true,
        onComplete: () => response.end(),
        onError: () => response.destroy(),
      }
      next(pools).dispatch({ method, path: url, headers }, handler)
    }).listen(port, '127.0.0.1')
  },
}

await PROXIES[kind]()

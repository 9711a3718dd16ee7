// A FAKE of the HTTP port of Alibaba's server.
import { text } from 'node:stream/consumers'
import { nacosDiscovery } from '../../../src/registries/nacos/index.js'
import { backend } from '../../support/servers.js'
import { closedAfterTest } from '../registration/watching.js'

/** `routes` maps "METHOD path" to a function of the form and the query, which gives [status, body]. */
export async function fakeHttpNacos(routes) {
  const server = await backend('nacos', async (request, response) => {
    const form = Object.fromEntries(new URLSearchParams(await text(request)))
    const { pathname, searchParams } = new URL(request.url, 'http://nacos')
    const [status, body] = routes[`${request.method} ${pathname}`]?.(form, Object.fromEntries(searchParams)) ?? [
      404,
      '',
    ]
    response.writeHead(status).end(typeof body === 'string' ? body : JSON.stringify(body))
  })
  const client = (options = {}) =>
    closedAfterTest(nacosDiscovery({ serverAddr: server.url, protocol: 'http', timeout: '20s', ...options }))
  return Object.assign(server, { client })
}

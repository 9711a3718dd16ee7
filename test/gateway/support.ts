import { once } from 'node:events'
import { request } from 'node:http'
import { connect } from 'node:net'
import { onTestFinished } from 'vitest'
import { createGateway } from '../../src/gateway/index.js'
import { staticDiscovery } from '../../src/index.js'
import { balancer } from '../support/balancer.js'
import { backend, readBody } from '../support/servers.js'

const LOOPBACK = { address: '127.0.0.1', port: 0 }

/** A service that answers with the request it got, as JSON. */
export const echoService = (options = undefined) =>
  backend(
    'echo',
    async (incoming, response) => {
      const { method, url, headers } = incoming
      const body = String(await readBody(incoming).catch(() => ''))
      response.setHeader('content-type', 'application/json').end(JSON.stringify({ method, url, headers, body }))
    },
    options,
  )

/** `to` is a backend or a URI. */
export const route = (to, predicates = [], ...filters) => ({
  uri: to.url ?? to,
  predicates: [predicates].flat(),
  filters,
})

/** A gateway that does not listen. */
export function idleGateway(options, balancerOptions = {}) {
  const lb = balancer({ discovery: staticDiscovery(), ...balancerOptions })
  const gateway = createGateway(lb, options)
  onTestFinished(() => gateway.close({ grace: 0 }))
  return { lb, gateway }
}

/** A gateway on loopback, stopped when the test ends. */
export async function gatewayWith(options, balancerOptions = {}) {
  const { lb, gateway } = idleGateway({ ...options, server: { ...LOOPBACK, ...options.server } }, balancerOptions)
  const { url, adminUrl } = await gateway.listen()
  const port = Number(new URL(url).port)
  return { lb, gateway, url, adminUrl, port, get: (path, more = {}) => send(port, path, more) }
}

/** Starts a request whose path is sent exactly as written. */
export const open = (port, path, options = {}) =>
  request({ host: '127.0.0.1', port, path, agent: false, ...options }).on('error', () => {})

export async function send(port, path, { body = undefined, ...options } = {}) {
  const sent = open(port, path, { method: body === undefined ? 'GET' : 'POST', ...options })
  for (const chunk of Array.isArray(body) ? body : []) sent.write(chunk)
  const [response] = await once(sent.end(Array.isArray(body) ? undefined : body), 'response')
  const text = String(await readBody(response))
  const json = /json/.test(response.headers['content-type']) && text ? JSON.parse(text) : undefined
  return { status: response.statusCode, headers: response.headers, text, json }
}

/** Writes bytes, and gives all that comes back until the gateway closes the connection. */
export async function raw(port, bytes) {
  const socket = connect(port, '127.0.0.1')
  socket.write(bytes, 'latin1')
  return (await readBody(socket)).toString('latin1')
}

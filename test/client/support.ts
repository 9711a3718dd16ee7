import { createClient } from '../../src/client/index.js'
import { balancerFor } from '../support/balancer.js'
import { backend, readBody } from '../support/servers.js'

/** A handler that gives this answer. A plain object goes as JSON. */
export const reply =
  (status, body = undefined, headers = {}) =>
  (_, response) => {
    const isJson = typeof body === 'object' && !Buffer.isBuffer(body)
    response.writeHead(status, { ...(isJson && { 'content-type': 'application/json' }), ...headers })
    response.end(isJson ? JSON.stringify(body) : body)
  }

/** A backend that reads each request to its end before it answers, and keeps it, with its body, in `received`. */
export async function recorder(answer = reply(204)) {
  const received = []
  const server = await backend('recorder', async (request, response) => {
    const { method, url, headers } = request
    const body = await readBody(request).catch(() => undefined)
    received.push({ method, url, headers, body })
    self.answer(request, response)
  })
  const self = Object.assign(server, { received, answer })
  return self
}

/** One endpoint of `orders` as `call`, on a recorder. `sent(args)` calls it and gives what arrived. */
export async function clientFor(endpoint, { answer = undefined, balancer = {}, ...options } = {}) {
  const server = await recorder(answer)
  const lb = balancerFor([server], {}, balancer)
  const { call } = createClient(lb, { service: 'orders', endpoints: { call: endpoint }, ...options })
  const sent = (args = undefined) => call(args).then(() => server.received.at(-1))
  return { call, sent, server, lb }
}

/** What a call rejects with. */
export const failureOf = (call) =>
  call.then(
    (value) => Promise.reject(new Error(`Expected a failure, but got ${JSON.stringify(value)}`)),
    (error) => error,
  )

// Seeded random exchanges go through lb.httpAgent and through a plain agent, and must look the same from both ends.
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import { expect, it, onTestFinished } from 'vitest'
import { balancerFor } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { backend } from '../support/servers.js'
import { eventually } from '../support/wait.js'

const size = fc.constantFrom(1, 100, 20_000, 70_000, 600_000)
const pieces = fc.array(fc.record({ size, turns: fc.nat(3) }), { maxLength: 4 })
const headers = fc.dictionary(
  fc.constantFrom('X-One', 'x-two', 'Accept', 'Cookie'),
  fc.constantFrom('a', 'b c', 'é', ['1', '2']),
)

const exchanges = fc.record({
  method: fc.constantFrom('GET', 'HEAD', 'POST', 'PUT', 'DELETE'),
  path: fc.constantFrom('/', '/a?b=%20', '//a/../b'),
  headers,
  upload: pieces,
  tellsLength: fc.boolean(),
  answer: fc.record({
    status: fc.constantFrom(200, 201, 204, 304, 404, 500),
    headers,
    body: pieces,
    ending: fc.constantFrom('chunks', 'length', 'trailers', 'cut'),
    isEarly: fc.boolean(),
  }),
  abort: fc.constantFrom('never', 'never', 'never', 'before the answer', 'at its head'),
})

const lengthOf = (parts) => parts.reduce((sum, part) => sum + part.size, 0)

async function writeAll(stream, parts) {
  for (const [index, part] of parts.entries()) {
    for (let turn = 0; turn < part.turns; turn++) await nextTurn()
    stream.write(Buffer.alloc(part.size, index))
  }
}

async function digestOf(stream) {
  const hash = createHash('sha1')
  for await (const chunk of stream) hash.update(chunk)
  return hash.digest('hex')
}

/** Only a success that is not cut off goes on reading, so only that may come early with a certain result. */
const isEarly = ({ answer, abort }) =>
  answer.isEarly && answer.status < 300 && answer.ending !== 'cut' && abort === 'never'
const hasBody = ({ method, answer }) => method !== 'HEAD' && ![204, 304].includes(answer.status)

async function serve(exchange, request, response, giveUp) {
  const { status, headers, body, ending } = exchange.answer
  const digest = digestOf(request)
  if (!isEarly(exchange)) await digest
  if (exchange.abort === 'before the answer') giveUp()
  else {
    const length = ending === 'length' && hasBody(exchange) ? { 'content-length': lengthOf(body) } : {}
    response.writeHead(status, { ...headers, ...length }).flushHeaders()
    if (hasBody(exchange)) await writeAll(response, body)
    if (ending === 'trailers') response.addTrailers({ 'x-sum': '1' })
    if (ending === 'cut' && hasBody(exchange)) response.socket?.end()
    else if (exchange.abort === 'never' || !hasBody(exchange)) response.end()
  }
  const { host, connection, 'content-length': _, 'transfer-encoding': __, ...rest } = request.headers
  return { method: request.method, url: request.url, headers: rest, digest: await digest }
}

async function play(exchange, server, module, options) {
  const { method, path, abort, tellsLength } = exchange
  const upload = method === 'POST' || method === 'PUT' ? exchange.upload : []
  const headers = { ...exchange.headers, ...(tellsLength && { 'content-length': lengthOf(upload) }) }
  const request = module.request({ ...options, method, path, headers }).on('error', () => {})
  const served = new Promise((resolve) => {
    server.handler = (...args) => resolve(serve(exchange, ...args, () => request.destroy()))
  })
  const read = async () => {
    const [response] = await once(request, 'response')
    const { date, connection, 'keep-alive': _, ...rest } = response.headers
    const head = [response.statusCode, response.statusMessage, rest]
    if (abort === 'at its head') return response.destroy() && head
    return [head, await digestOf(response).catch(({ code }) => code), { ...response.trailers }]
  }
  const seen = read().catch(({ code, message }) => [code, message])
  await writeAll(request, upload)
  request.end()
  return { client: await seen, server: await served }
}

it.each([
  ['http', http, 200],
  ['https', https, 60],
])('shows the same as a plain %s agent', async (protocol, module, numRuns) => {
  const { ca, issue } = certificateAuthority()
  const server = await backend('a', undefined, { tls: protocol === 'https' ? issue('127.0.0.1') : undefined })
  const lb = balancerFor([server], { retry: false, tls: { ca } })
  const agent = new module.Agent({ keepAlive: true, ca })
  onTestFinished(() => agent.destroy())
  const isSame = fc.asyncProperty(exchanges, async (exchange) => {
    const plain = await play(exchange, server, module, { host: server.host, port: server.port, agent })
    expect(await play(exchange, server, module, { host: 'orders', agent: lb[`${protocol}Agent`] })).toEqual(plain)
  })
  await fc.assert(isSame, { seed: 26, numRuns, timeout: 5000, endOnFailure: true })
  await eventually(() => expect(lb.snapshot().services[0].inFlight).toBe(0))
})

// Sends a request through a gateway, and reports what the client and the service each saw.
import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { gzipSync } from 'node:zlib'

/** Of the connection and the moment, and so of no meaning to compare. */
const INCIDENTAL = ['connection', 'keep-alive', 'date', 'transfer-encoding']

const USUAL = { host: 'gateway.test', accept: '*/*', 'user-agent': 'interop' }

/** A service that keeps its requests. It answers as the JSON in `x-reply` says, or as each item of a list in turn. */
export async function startEcho() {
  const seen = []
  const server = createServer(async (incoming, response) => {
    const body = Buffer.concat(await incoming.toArray().catch(() => [])).toString()
    const { 'x-reply': script, ...headers } = incoming.headersDistinct
    const replies = [JSON.parse(script?.[0] ?? '{}')].flat()
    const reply = replies[seen.length] ?? replies.at(-1)
    seen.push({ method: incoming.method, url: incoming.url, headers, body })
    if (reply.hang) return
    const text = reply.body ?? 'from the service'
    response.statusCode = reply.status ?? 200
    for (const [name, value] of Object.entries(reply.headers ?? {})) response.setHeader(name, value)
    if (reply.chunked) response.flushHeaders()
    response.end(reply.gzip ? gzipSync(text) : text)
  })
  server.keepAliveTimeout = 0
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return { server, seen, url: `http://127.0.0.1:${server.address().port}` }
}

/** `line` is a path, with a method before it unless that is GET. `from` is the loopback address to send from. */
export async function observe(
  gateway,
  echo,
  line,
  { headers = {}, body, chunked, reply, from, omit, before = 0, cached = false } = {},
) {
  const [path, method = 'GET'] = line.split(' ').reverse()
  const all = { ...USUAL, ...headers, ...(reply && { 'x-reply': JSON.stringify(reply) }) }
  delete all[omit]
  const send = async () => {
    const sent = request({
      host: '127.0.0.1',
      port: gateway.port,
      localAddress: from,
      agent: false,
      method,
      path,
      headers: all,
    })
    if (chunked) sent.write(body)
    const [response] = await once(sent.end(chunked ? undefined : body), 'response')
    return { response, text: Buffer.concat(await response.toArray()).toString('latin1') }
  }
  echo.seen.length = 0
  for (let count = 0; count < before; count++) await send()
  if (cached) await untilCached(send, echo)
  const { response, text } = await send()
  const error = /^\{"timestamp"/.test(text) && JSON.parse(text)
  const seen = {
    status: response.statusCode,
    headers: without(response.headersDistinct, [...INCIDENTAL, ...(error ? ['content-length'] : [])]),
    body: error
      ? { ...error, timestamp: !Number.isNaN(Date.parse(error.timestamp)), requestId: !!error.requestId }
      : text,
    upstream: echo.seen.map((each) => ({ ...each, headers: without(each.headers, INCIDENTAL) })),
  }
  // The client's own port, and the seconds that a cached response has left.
  return JSON.parse(
    JSON.stringify(seen)
      .replace(/(for=\\"[\d.]+):\d+/g, '$1:port')
      .replace(/max-age=17\d\d\b/g, 'max-age=1800'),
  )
}

/** Spring stores a response only after it has sent it. Of the requests that this takes, the service's log keeps one. */
async function untilCached(send, echo) {
  for (let sent = 0; sent < 100 && echo.seen.length === sent; sent++) await send()
  echo.seen.splice(1)
}

const without = (headers, names) =>
  Object.fromEntries(
    Object.entries(headers)
      .filter(([name]) => !names.includes(name))
      .map(([name, values]) => [name, values.length === 1 ? values[0] : values]),
  )

// Bare sockets, so that the backends cost far less than the clients under test. A request's body must be short
// text without a blank line.
import { once } from 'node:events'
import { createServer } from 'node:net'
import { createServer as createSecureServer } from 'node:tls'
import { gzipSync } from 'node:zlib'

const backends = []
let reply

function behave(index, behaviour) {
  const head = `HTTP/1.1 ${behaviour.status ?? 200} Status\r\ncontent-type: application/json\r\nx-backend: ${index}`
  const text = reply.padEnd(behaviour.size ?? 0)
  const body = behaviour.gzip ? gzipSync(text) : Buffer.from(text)
  const more = `${behaviour.gzip ? 'content-encoding: gzip\r\n' : ''}keep-alive: timeout=600\r\ncontent-length: ${body.length}`
  const response = Buffer.concat([Buffer.from(`${head}\r\n${more}\r\n\r\n`), body])
  backends[index] = { count: 0, ...behaviour, response }
}

function answer(backend, socket) {
  backend.count += 1
  if (backend.hang) return
  const delay = backend.stall && Math.random() < backend.stall.share ? backend.stall.delay : backend.delay
  if (backend.workers) {
    // Each worker is the time at which it is free again. It does the work of a caller who has left, too.
    backend.freeAt ??= Array(backend.workers).fill(0)
    const now = performance.now()
    backend.freeAt.push(Math.max(backend.freeAt.shift(), now) + delay)
    setTimeout(() => socket.write(backend.response), backend.freeAt.at(-1) - now)
  } else if (delay) setTimeout(() => socket.write(backend.response), delay)
  else socket.write(backend.response)
}

async function start(behaviour, index) {
  behave(index, behaviour)
  const server = (behaviour.tls ? createSecureServer : createServer)({ noDelay: true, ...behaviour.tls }, (socket) => {
    let pending = ''
    socket.on('error', () => {})
    socket.on('data', (chunk) => {
      const requests = (pending + chunk.latin1Slice()).split('\r\n\r\n')
      pending = requests.pop()
      for (const _ of requests) answer(backends[index], socket)
    })
  })
  await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 4096 }), 'listening')
  return server.address().port
}

process.on('disconnect', () => process.exit())
process.on('message', async (message) => {
  if (message.start) {
    reply = message.reply
    process.send(await Promise.all(message.start.map(start)))
  } else if (message.takeCounts) {
    process.send(backends.map(({ count }) => count))
    for (const backend of backends) backend.count = 0
  } else {
    behave(message.index, message.behaviour)
    process.send(true)
  }
})

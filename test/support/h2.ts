import { once } from 'node:events'
import { connect, createSecureServer, createServer } from 'node:http2'
import { createServer as createTcpServer } from 'node:net'
import { onTestFinished } from 'vitest'

/** As `backend`, but a real HTTP/2 server. `options` are Node's. It keeps every session that it has had in `sessions`. */
export async function h2Backend(name, handler = undefined, { tls = undefined, ...options } = {}) {
  const requests = []
  const sessions = []
  const listener = (request, response) => {
    requests.push({ method: request.method, url: request.url, headers: request.headers, stream: request.stream })
    if (self.handler) self.handler(request, response)
    else response.end(name)
  }
  const server = tls ? createSecureServer({ ...tls, ...options }, listener) : createServer(options, listener)
  server.on('session', (session) => sessions.push(session))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  const url = `${tls ? 'https' : 'http'}://127.0.0.1:${port}`
  const stop = () => {
    server.close()
    for (const session of sessions) session.destroy()
  }
  const self = { name, handler, requests, sessions, server, port, url, stop }
  onTestFinished(stop)
  return Object.assign(self, { with: (metadata) => ({ url, instanceId: name, metadata }) })
}

/** One HTTP/2 connection. `send` gives the whole response, with its `trailers`, and the code of any `reset`. */
export function h2Client(url, options = {}) {
  const session = connect(url, options).on('error', () => {})
  onTestFinished(() => session.destroy())
  const open = (path, headers = {}, more = {}) =>
    session.request({ ':path': path, ...headers }, more).on('error', () => {})
  const send = (path, { body = undefined, method = body === undefined ? 'GET' : 'POST', headers = {} } = {}) => {
    const stream = open(path, { ':method': method, ...headers }, { endStream: body === undefined })
    if (body !== undefined) stream.end(body)
    return answerTo(stream)
  }
  return { session, open, send }
}

export async function answerTo(stream) {
  const chunks = []
  let headers = {}
  let trailers
  stream.on('response', (head) => (headers = head)).on('trailers', (tail) => (trailers = tail))
  await new Promise((resolve) => stream.on('data', (chunk) => chunks.push(chunk)).on('close', resolve))
  const text = String(Buffer.concat(chunks))
  const json = /json/.test(headers['content-type']) && text ? JSON.parse(text) : undefined
  return { status: headers[':status'], headers, text, json, trailers, reset: stream.rstCode }
}

export const FRAME = { DATA: 0, HEADERS: 1, RST_STREAM: 3, SETTINGS: 4, PING: 6, GOAWAY: 7, WINDOW_UPDATE: 8 }
export const [END_STREAM, ACK, END_HEADERS] = [1, 1, 4]
export const PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n')

export function frame(type, flags, stream, payload = Buffer.alloc(0)) {
  const head = Buffer.from([0, 0, 0, type, flags, 0, 0, 0, 0])
  head.writeUIntBE(payload.length, 0, 3)
  head.writeUInt32BE(stream, 5)
  return Buffer.concat([head, Buffer.from(payload)])
}

export const words = (...values) => Buffer.from(new Uint32Array(values).buffer).swap32()

/** Literal fields of under 127 bytes, with none of the checks that a real client makes. */
export const fields = (pairs) =>
  Buffer.concat(pairs.map(([name, value]) => Buffer.from([0, ...sized(name), ...sized(value)])))
const sized = (text) => [text.length, ...Buffer.from(text, 'latin1')]

/** Calls back with each frame that comes after the first `skip` bytes. */
export function readFrames(socket, skip, onFrame) {
  let bytes = Buffer.alloc(0)
  let at = skip
  socket.on('data', (chunk) => {
    bytes = Buffer.concat([bytes, chunk])
    while (bytes.length >= at + 9 && bytes.length >= at + 9 + bytes.readUIntBE(at, 3)) {
      const [type, flags, stream] = [bytes[at + 3], bytes[at + 4], bytes.readUInt32BE(at + 5)]
      const payload = bytes.subarray(at + 9, at + 9 + bytes.readUIntBE(at, 3))
      at += 9 + payload.length
      onFrame({ type, flags, stream, payload })
    }
  })
}

/** A fake server, for frames that a real one cannot be made to send at the right moment. It only greets by itself. */
export async function fakeH2Server(name, onFrame) {
  const sockets = []
  const frames = []
  const server = createTcpServer((socket) => {
    const connection = sockets.push(socket.on('error', () => {}))
    const send = (...parts) => socket.write(frame(...parts))
    const answer = (stream, text, flags = END_STREAM) => {
      send(FRAME.HEADERS, END_HEADERS, stream, fields([[':status', '200']]))
      send(FRAME.DATA, flags, stream, text)
    }
    send(FRAME.SETTINGS, 0, 0)
    readFrames(socket, PREFACE.length, (read) => {
      frames.push(read)
      if (read.type === FRAME.SETTINGS && read.flags !== ACK) send(FRAME.SETTINGS, ACK, 0)
      onFrame(read, { send, answer, socket, connection })
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  const url = `http://127.0.0.1:${server.address().port}`
  const count = (type) => frames.filter((each) => each.type === type).length
  return { url, sockets, count, with: (metadata) => ({ url, instanceId: name, metadata }) }
}

// Clients that press on a gateway's limits. Run as a process: node unruly-clients.mjs <port> <seconds>
import { connect as connectH2 } from 'node:http2'
import { connect } from 'node:net'

const [port, seconds] = process.argv.slice(2).map(Number)
const head = (line, more = '') => `${line} HTTP/1.1\r\nHost: soak.test\r\n${more}\r\n`
const drip = (socket, text) => {
  const timer = setInterval(() => socket.write(text), 100)
  socket.on('close', () => clearInterval(timer))
}
let keys = 0
/** `behave` gets a way to open streams on the connection. */
const overH2 = (behave) => (socket) => {
  const session = connectH2('http://soak.test', { createConnection: () => socket }).on('error', () => {})
  const isOpen = () => !session.closed && !session.destroyed
  behave((path, more = {}) => isOpen() && session.request({ ':path': path, ...more }).on('error', () => {}))
}
const times = (count, make) => Array.from({ length: count }, make)

/** How many of each kind there are at a time, and what one does with its connection. */
const KINDS = {
  'a head that never ends': [100, (socket) => socket.write('GET /orders/ HTTP/1.1\r\nX: ') && drip(socket, 'x')],
  'a body in drips': [
    50,
    (socket) =>
      socket.write(head('POST /whole', 'Transfer-Encoding: chunked\r\n')) && drip(socket, '1\r\nx\r\n'.repeat(20)),
  ],
  'a large body that stops short': [
    20,
    (socket) => socket.write(head('POST /whole', 'Content-Length: 9000001\r\n') + 'x'.repeat(9e6)),
  ],
  'oversized headers': [5, (socket) => socket.resume().write(head('GET /orders/', `X: ${'x'.repeat(100_000)}\r\n`))],
  'pipelining behind a hung request': [
    20,
    (socket) => socket.write(head('GET /hung') + head('GET /orders/').repeat(50_000)),
  ],
  'a reader who takes nothing': [20, (socket) => socket.write(head('GET /large'))],
  'a path that invites backtracking': [5, (socket) => socket.resume().end(head(`GET /reports/${'-'.repeat(15_000)}`))],
  'long rate-limit keys': [
    20,
    (socket) => {
      const forwarded = () =>
        `X-Forwarded-For: ${'x'.repeat(12_000)}, fd00::${(keys++ % 65_536).toString(16)}:${keys >> 16}\r\n`
      socket.resume().write(Array.from({ length: 10 }, () => head('GET /limited', forwarded())).join(''))
    },
  ],
  'HTTP/2: a preface that never ends': [10, (socket) => socket.write('PRI * HT')],
  'HTTP/2: readers who take nothing': [5, overH2((open) => times(20, () => open('/large')))],
  'HTTP/2: more streams to a hung service than are allowed': [3, overH2((open) => times(300, () => open('/hung')))],
  'HTTP/2: bodies in drips': [2, overH2((open) => times(50, () => drip(open('/whole', { ':method': 'POST' }), 'x')))],
  'HTTP/2: oversized headers': [5, overH2((open) => open('/orders/', { x: 'x'.repeat(60_000) }))],
  'HTTP/2: streams that are reset at once': [
    5,
    overH2(async (open) => {
      for (let streams = []; !streams.includes(false); await new Promise((resolve) => setTimeout(resolve, 100))) {
        for (const stream of streams) stream.close(8)
        streams = times(90, () => open('/hung'))
      }
    }),
  ],
}
/** Each leaves after about this long, and another takes its place. */
const LIFE = 12_000

function start(behave) {
  const socket = connect(port, '127.0.0.1', () => behave(socket)).on('error', () => {})
  setTimeout(() => socket.destroy() && start(behave), LIFE * (0.5 + Math.random()))
}

for (const [count, behave] of Object.values(KINDS))
  for (let each = 0; each < count; each++) setTimeout(start, (each / count) * LIFE, behave)
setTimeout(() => process.exit(), seconds * 1000)

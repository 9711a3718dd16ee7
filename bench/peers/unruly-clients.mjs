// Clients that press on a gateway's limits. Run as a process: node unruly-clients.mjs <port> <seconds>
import { connect } from 'node:net'

const [port, seconds] = process.argv.slice(2).map(Number)
const head = (line, more = '') => `${line} HTTP/1.1\r\nHost: soak.test\r\n${more}\r\n`
const drip = (socket, text) => {
  const timer = setInterval(() => socket.write(text), 100)
  socket.on('close', () => clearInterval(timer))
}
let keys = 0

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

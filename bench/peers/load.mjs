import { connect } from 'node:net'
import { REPLY } from '../support/backends.mjs'

/** Requests per second through a proxy. Bare sockets, so that it costs far less than the proxy. Checks every reply. */
export async function requestRate(port, path, { seconds, connections, header = 'User-Agent: bench' }) {
  const request = Buffer.from(`GET ${path} HTTP/1.1\r\nHost: bench.test\r\nAccept: */*\r\n${header}\r\n\r\n`)
  const start = performance.now()
  let count = 0
  const connection = () =>
    new Promise((resolve, reject) => {
      let reply = ''
      const receive = (length, buffer) => {
        reply += buffer.latin1Slice(0, length)
        if (!'HTTP/1.1 200'.startsWith(reply.slice(0, 12))) return socket.destroy(new Error(`wrong reply: ${reply}`))
        if (!reply.endsWith(`\r\n\r\n${REPLY}`)) return
        reply = ''
        count++
        if (performance.now() - start < seconds * 1000) return void socket.write(request)
        resolve()
        socket.destroy()
      }
      const socket = connect({
        port,
        host: '127.0.0.1',
        noDelay: true,
        onread: { buffer: Buffer.alloc(4096), callback: receive },
      })
      socket.on('error', reject).on('close', () => reject(new Error('the proxy closed the connection')))
      socket.setTimeout(30_000, () => socket.destroy(new Error(`no whole reply: ${reply}`))).write(request)
    })
  await Promise.all(Array.from({ length: connections }, connection))
  return (count * 1000) / (performance.now() - start)
}

import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/**
 * A TCP relay from the loopback port `from` (any free one by default) to a server. After `silence()` nothing gets
 * through and nothing is closed, as when a cable is pulled. After `restore()` new connections work; old ones stay dead.
 * `onAnswer` sees whatever the server sends. Each new connection reads `target` anew.
 */
export async function startLink(target, { from = 0, onAnswer = (_chunk) => {} } = {}) {
  const pairs = new Set()
  let silent = false

  const server = createServer({ noDelay: true }, (near) => {
    const far = silent ? undefined : connect({ host: target.host ?? '127.0.0.1', port: target.port, noDelay: true })
    const pair = { sockets: far ? [near, far] : [near], dead: silent }
    pairs.add(pair)
    far?.on('data', onAnswer)
    for (const [source, sink] of far
      ? [
          [near, far],
          [far, near],
        ]
      : [[near]]) {
      source.on('data', (chunk) => pair.dead || sink.write(chunk))
      source.on('close', () => pair.dead || sink.end())
      source.on('error', () => {})
    }
  })
  await once(server.listen(from, '127.0.0.1'), 'listening')

  const cut = () => {
    for (const { sockets } of pairs) for (const socket of sockets) socket.destroy()
    pairs.clear()
  }
  return {
    port: server.address().port,
    silence() {
      silent = true
      for (const pair of pairs) pair.dead = true
    },
    restore() {
      silent = false
    },
    /** Closes every connection. New ones are still taken. */
    cut,
    close() {
      server.close()
      cut()
    },
  }
}

// Three servers on bare node:http2, which answer every request with the text that they are given as an argument.
import { once } from 'node:events'
import { createServer } from 'node:http2'

const reply = Buffer.from(process.argv[2])

async function start() {
  const server = createServer().on('stream', (stream) => {
    stream.respond({ ':status': 200, 'content-type': 'application/json', 'content-length': reply.length })
    stream.end(reply)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return `127.0.0.1:${server.address().port}`
}

process.on('disconnect', () => process.exit())
process.send(await Promise.all([start(), start(), start()]))

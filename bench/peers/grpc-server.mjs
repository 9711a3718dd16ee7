// Three gRPC servers on bare HTTP/2, so that they cost far less than the clients under test. Each echoes a message.
import { once } from 'node:events'
import { createServer } from 'node:http2'

async function start() {
  const server = createServer().on('stream', (stream) => {
    stream.once('data', (frame) => {
      stream.respond({ ':status': 200, 'content-type': 'application/grpc' }, { waitForTrailers: true })
      stream.once('wantTrailers', () => stream.sendTrailers({ 'grpc-status': '0' })).end(frame)
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return `127.0.0.1:${server.address().port}`
}

process.on('disconnect', () => process.exit())
process.send(await Promise.all([start(), start(), start()]))

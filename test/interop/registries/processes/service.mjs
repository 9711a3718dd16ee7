// A registered service that shuts down gracefully on SIGTERM. It prints the body of each POST, one to a line.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { gracefulShutdown } from 'evenkeel'

const { adapter, options, serviceId } = JSON.parse(process.argv[2])
const registry = (await import(`evenkeel/${adapter}`))[`${adapter}Discovery`](options)

const server = createServer(async (request, response) => {
  if (request.method === 'POST') console.log(await text(request))
  setTimeout(() => response.end(String(port)), 20)
})
await once(server.listen(0, '127.0.0.1'), 'listening')
const { port } = server.address()
const registration = await registry.register({ serviceId, host: '127.0.0.1', port })

process.once('SIGTERM', async () => {
  const { deregistered, drained } = await gracefulShutdown({ server, registrations: [registration], wait: '1500ms' })
  await registry.close()
  process.exitCode = deregistered && drained ? 0 : 1
})
process.send(port, () => process.disconnect())

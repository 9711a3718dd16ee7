import { once } from 'node:events'
import { createServer } from 'node:http'

/** Starts a service on loopback that answers with whatever `answer` gives. It does not keep the process alive. */
export async function serve(lb, answer) {
  const keepMarks = lb.middleware()
  const server = createServer((request, response) =>
    keepMarks(request, response, async () => response.setHeader('connection', 'close').end(await answer())),
  )
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  return `http://127.0.0.1:${server.address().port}`
}

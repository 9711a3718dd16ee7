import { testDocs } from '../support/docs.js'
import { freePort } from '../support/servers.js'

testDocs('docs/observability.md', async () => {
  const port = await freePort()
  const moved = (documented) => ({ [`listen(${documented}`]: `listen(${port}`, [`:${documented}/`]: `:${port}/` })
  return { replace: { ...moved(9464), ...moved(9000) } }
})

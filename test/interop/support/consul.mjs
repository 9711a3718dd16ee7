import { join } from 'node:path'
import { cached } from './cache.mjs'
import { run } from './install.mjs'
import { freePort, scratchFolder, startServer } from './server.mjs'

const VERSION = '1.7.3'

/** `EVENKEEL_TEST_CONSUL_COMMAND`, or else conda-forge's build, which `micromamba` installs. */
async function consulCommand() {
  if (process.env.EVENKEEL_TEST_CONSUL_COMMAND) return process.env.EVENKEEL_TEST_CONSUL_COMMAND
  const root = await cached(`consul-${VERSION}`, (folder) =>
    run('micromamba', ['create', '-y', '-p', join(folder, 'env'), '-c', 'conda-forge', `consul=${VERSION}`]),
  )
  return join(root, 'env/bin/consul')
}

/**
 * Starts a real Consul server on loopback, which keeps its data over a restart. ACLs are on, with the default policy
 * "deny". `rootToken` may do everything, and `tokenFor(rules)` makes a token that may do less.
 */
export async function startConsul() {
  const command = await consulCommand()
  const port = await freePort(1, 2)
  const folder = scratchFolder('consul')
  const url = `http://127.0.0.1:${port}`
  const rootToken = crypto.randomUUID()
  const settings = `
    server = true
    bootstrap = true
    node_name = "node-1"
    bind_addr = "127.0.0.1"
    client_addr = "127.0.0.1"
    data_dir = ${JSON.stringify(folder)}
    disable_update_check = true
    performance { raft_multiplier = 1 }
    ports { http = ${port}, server = ${port + 1}, serf_lan = ${port + 2}, serf_wan = -1, dns = -1, grpc = -1 }
    acl { enabled = true, default_policy = "deny", tokens { master = "${rootToken}", agent = "${rootToken}" } }`

  async function send(method, path, body = undefined) {
    const headers = { 'x-consul-token': rootToken }
    const response = await fetch(`${url}/v1${path}`, { method, headers, body, signal: AbortSignal.timeout(10_000) })
    if (!response.ok) throw new Error(`Consul answered ${response.status}: ${await response.text()}`)
    return response.json()
  }
  const pathOf = (key) => `/kv/${key.split('/').map(encodeURIComponent).join('/')}`
  const put = (key, value) => send('PUT', pathOf(key), value)
  const create = (kind, fields) => send('PUT', `/acl/${kind}`, JSON.stringify(fields))

  // The port opens before the server has elected itself leader, and until then it can store nothing.
  const ready = async () => (await put('ready', 'yes')) && !!(await send('GET', '/acl/token/self'))
  const server = await startServer({ command, args: ['agent', '-hcl', settings], cwd: folder, ready })
  return Object.assign(server, {
    port,
    url,
    rootToken,
    put,
    remove: (prefix) => send('DELETE', `${pathOf(prefix)}?recurse`),
    async tokenFor(Rules) {
      const { ID } = await create('policy', { Name: crypto.randomUUID(), Rules })
      return (await create('token', { Policies: [{ ID }] })).SecretID
    },
  })
}

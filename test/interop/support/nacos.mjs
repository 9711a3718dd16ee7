import { mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { cargoProgram } from './install.mjs'
import { accepts, freePort, scratchFolder, startServer } from './server.mjs'

/**
 * Starts r-nacos, an independent server of the Nacos protocols, with gRPC on `port + 1000`. `login` is
 * `{ username, password, tokenSeconds }`, and turns authentication on. `wipe()` removes a stopped server's data.
 */
export async function startNacos({ login = undefined } = {}) {
  const command = await cargoProgram('rnacos', '0.8.8')
  const port = await freePort(1000)
  const folder = scratchFolder('nacos')
  const data = join(folder, 'data')
  const url = `http://127.0.0.1:${port}`
  const server = await startServer({
    command,
    cwd: folder,
    env: {
      RUST_LOG: 'warn',
      RNACOS_SDK_HOST: '127.0.0.1',
      RNACOS_HTTP_PORT: port,
      RNACOS_HTTP_CONSOLE_PORT: 0,
      RNACOS_DATA_DIR: data,
      // Left on, r-nacos keeps an address's first metadata for good, which Nacos does not.
      RNACOS_NAMING_INSTANCE_METADATA_PERSISTENCE_ENABLE: false,
      ...(login && {
        RNACOS_ENABLE_OPEN_API_AUTH: true,
        RNACOS_INIT_ADMIN_USERNAME: login.username,
        RNACOS_INIT_ADMIN_PASSWORD: login.password,
        RNACOS_API_LOGIN_TIMEOUT: login.tokenSeconds ?? 3600,
      }),
    },
    // On a restart, r-nacos now and then applies its log before it has wired itself up, and panics.
    crashed: /panicked at/,
    ready: async () => (await accepts(port + 1000)()) && (await (login ? logsIn(url, login) : storesConfig(url))),
  })
  const wipe = () => {
    rmSync(data, { recursive: true, force: true })
    mkdirSync(data)
  }
  return Object.assign(server, { port, url, serverAddr: `127.0.0.1:${port}`, wipe })
}

// The ports open before the server has elected itself leader, and until then it can store nothing.
const storesConfig = (url) => post(`${url}/nacos/v1/cs/configs`, { dataId: 'ready', group: 'harness', content: 'yes' })
const logsIn = (url, { username, password }) => post(`${url}/nacos/v1/auth/login`, { username, password })

async function post(url, form) {
  const request = { method: 'POST', body: new URLSearchParams(form), signal: AbortSignal.timeout(5000) }
  const response = await fetch(url, request)
  await response.arrayBuffer()
  return response.ok
}

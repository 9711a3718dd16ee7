import { cp, mkdir, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { cached, exclusively } from '../support/cache.mjs'
import { aptCommand, run } from '../support/install.mjs'
import { answers, freePort, QUICK_START, scratchFolder, startServer } from '../support/server.mjs'

const VERSION = '26.7.3'
const DEVELOPMENT = ['--db=dev-mem', '--cache=local']

const install = () =>
  cached(`keycloak-${VERSION}`, async (folder) => {
    await aptCommand('javac', 'default-jdk-headless')
    const maven = await aptCommand('mvn', 'maven')
    const artifact = `-Dartifact=org.keycloak:keycloak-quarkus-dist:${VERSION}:tar.gz`
    await exclusively('maven', () =>
      run(maven, ['--batch-mode', '--quiet', 'dependency:copy', artifact, '-DoutputDirectory=.'], { cwd: folder }),
    )
    const archive = join(folder, `keycloak-quarkus-dist-${VERSION}.tar.gz`)
    await run('tar', ['xzf', archive, '--strip-components=1'], { cwd: folder })
    await rm(archive)
  })

/** Keycloak on loopback with one realm. `admin` calls its REST API below that realm. */
export async function startKeycloak(realm) {
  const home = scratchFolder('keycloak')
  await cp(await install(), home, { recursive: true })
  await mkdir(join(home, 'data/import'), { recursive: true })
  await writeFile(join(home, `data/import/${realm.realm}-realm.json`), JSON.stringify(realm))
  const port = await freePort()
  const url = `http://127.0.0.1:${port}`
  const issuer = `${url}/realms/${realm.realm}`
  const server = await startServer({
    command: join(home, 'bin/kc.sh'),
    args: ['start-dev', '--http-host=127.0.0.1', `--http-port=${port}`, ...DEVELOPMENT, '--import-realm'],
    env: {
      KC_BOOTSTRAP_ADMIN_USERNAME: 'admin',
      KC_BOOTSTRAP_ADMIN_PASSWORD: 'admin',
      JAVA_OPTS: QUICK_START.join(' ').replace('512m', '1g'),
    },
    ready: answers(issuer),
  })

  async function grant(realmUrl, form) {
    const response = await fetch(`${realmUrl}/protocol/openid-connect/token`, {
      method: 'POST',
      body: new URLSearchParams(form),
    })
    return response.json()
  }

  async function admin(method, path, body = undefined) {
    const login = { grant_type: 'password', client_id: 'admin-cli', username: 'admin', password: 'admin' }
    const authorization = `Bearer ${(await grant(`${url}/realms/master`, login)).access_token}`
    const headers = { authorization, 'content-type': 'application/json' }
    const response = await fetch(`${url}/admin/realms/${realm.realm}${path}`, {
      method,
      headers,
      body: JSON.stringify(body),
    })
    const text = await response.text()
    if (!response.ok) throw new Error(`${method} ${path} got ${response.status}: ${text}`)
    return text && JSON.parse(text)
  }

  return Object.assign(server, { issuer, admin, grant: (form) => grant(issuer, form) })
}

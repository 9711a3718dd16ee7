// An import may hold the login, so a gateway serves only with all that its files require.
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { describe, expect, it, onTestFinished } from 'vitest'
import { bootstrap, configServerSource, fileSource, loadConfig } from '../../src/config/index.js'
import { createGateway } from '../../src/gateway/index.js'
import { evenkeel } from '../config/command.js'
import { folderWith } from '../config/support.js'
import { balancer } from '../support/balancer.js'
import { recordingLogger } from '../support/logger.js'
import { backend, freePort } from '../support/servers.js'
import { eventually } from '../support/wait.js'
import { runGateway, serveGateway } from './command.js'
import { send } from './support.js'

const GATEWAY = 'spring.cloud.gateway.routes: [{ id: a, uri: "no://op" }]\nserver: { address: 127.0.0.1, port: 0 }\n'
const LOST = /any routes and logins there are lost\. Export them to a file/
const DOWN = /cannot be read/

/** Each location, with what is said of it. `PORT` is one on which nothing listens. */
const UNREADABLE = [
  ['zookeeper:127.0.0.1:PORT', LOST],
  ['vault://secret/edge', LOST],
  ['apollo://application', LOST],
  ['polaris', LOST],
  ['kubernetes:', LOST],
  ['consul:127.0.0.1:PORT', DOWN],
  ['nacos:edge.yml', DOWN],
  ['configserver:http://127.0.0.1:PORT', DOWN],
  ['gone.yml', /does not exist/],
]

/** Nacos is also tried over gRPC, 1,000 ports higher, so that port must be nobody's either. */
async function closedPort() {
  const port = await freePort()
  const probe = createServer()
  try {
    await once(probe.listen(port + 1000, '127.0.0.1'), 'listening')
  } catch {
    return closedPort()
  }
  await once(probe.close(), 'close')
  return port
}

async function folderImporting(location, rest = GATEWAY) {
  const nacos = location.includes('nacos:') ? 'spring.cloud.nacos.config.server-addr: 127.0.0.1:PORT\n' : ''
  const file = `spring.config.import: "${location}"\n${nacos}${rest}`
  return folderWith({ 'application.yml': file.replaceAll('PORT', await closedPort()) })
}

function gatewayOn(lb) {
  const gateway = createGateway(lb)
  onTestFinished(() => gateway.close({ grace: 0 }))
  return gateway
}

async function listen(gateway) {
  const { port } = new URL((await gateway.listen()).url)
  return async () => (await send(port, '/')).status
}

async function booted(path, logger = recordingLogger()) {
  const { lb, close } = await bootstrap({ folder: path(), env: {}, logger, watch: false })
  onTestFinished(close)
  return lb
}

const loaded = async (path, logger = recordingLogger()) =>
  balancer(await loadConfig(path('application.yml'), { env: {}, logger }))

describe.each(UNREADABLE)('the import %s', (location, cause) => {
  it('stops the command, and fails the check', async () => {
    const path = await folderImporting(location)
    const run = runGateway([], { cwd: path() })
    const { code, stdout } = await evenkeel(path(), 'check', '--remote', '--json')
    expect([code, JSON.parse(stdout).problems]).toEqual([
      1,
      [expect.objectContaining({ key: 'spring.config.import', message: expect.stringMatching(cause) })],
    ])
    expect([await run.exited, run.output]).toEqual([1, expect.stringMatching(cause)])
    expect(run.output).not.toContain('Listening')
  })

  it('stops a gateway in code', async () => {
    const path = await folderImporting(location)
    await expect(booted(path).then(gatewayOn)).rejects.toThrow(cause)
    const logger = recordingLogger()
    const start = loaded(path, logger).then(gatewayOn).then(listen)
    const named = /a required import: .*application\.yml:1: spring\.config\.import/
    // A program may yet follow these two.
    if (!/^(nacos|configserver):/.test(location)) return expect(start).rejects.toThrow(named)
    expect([await (await start)(), logger.lines.join('\n')]).toEqual([503, expect.stringMatching(named)])
  })

  it.each([
    ['optional:', ''],
    ['', 'spring.config.on-not-found: ignore'],
  ])('is gone without if the file says %s%s', async (prefix, line) => {
    const path = await folderImporting(prefix + location, GATEWAY + line)
    for (const open of [booted, loaded]) expect(await (await listen(gatewayOn(await open(path))))()).toBe(200)
  })
})

it.each(UNREADABLE.slice(0, 6))('only warns a program with no gateway of %s', async (location, cause) => {
  const path = await folderImporting(location, 'evenkeel.zone: a')
  const logger = recordingLogger()
  expect((await booted(path, logger)).snapshot().zone).toBe('a')
  expect(logger.lines.filter((line) => line.includes('spring.config.import'))).toEqual([expect.stringMatching(cause)])
  expect((await evenkeel(path(), 'check', '--remote')).code).toBe(0)
})

it('fails the check for a scheme that is never read, also without --remote', async () => {
  const { code, stdout } = await evenkeel((await folderImporting('vault://'))(), 'check')
  expect([code, stdout]).toEqual([1, expect.stringContaining('only if "optional:" stands before it')])
})

it('counts an import inside a remote entry, which is never followed, unless it is optional', async () => {
  const start = async (location) => {
    const fake = await backend('fake Consul', ({ url }, response) => {
      const keys = [{ Key: 'edge/spring.config.import', Value: btoa(location) }]
      // A watch is left waiting.
      if (!/index=[1-9]/.test(url)) response.setHeader('x-consul-index', '1').end(JSON.stringify(keys))
    })
    return gatewayOn(await booted(await folderImporting(`consul:127.0.0.1:${fake.port}/edge`)))
  }
  await expect(start('vault://')).rejects.toThrow(/lacks a required import: .*only a file on this machine can import/)
  expect(await (await listen(await start('optional:vault://')))()).toBe(200)
})

it('does not take a build token in the name of an optional entry for an entry that is missing', async () => {
  const path = await folderImporting('optional:nacos:edge-@profiles.active@.yml')
  await expect(booted(path)).rejects.toThrow('Set the variable PROFILES_ACTIVE')
  await expect(loaded(path).then(gatewayOn)).rejects.toThrow('Set the variable PROFILES_ACTIVE')
})

it('requires the Consul that a gateway’s bootstrap file names, unless that turns fail-fast off', async () => {
  const start = async (failFast) => {
    const consul = { host: '127.0.0.1', port: await closedPort(), config: { enabled: true, 'fail-fast': failFast } }
    const file = JSON.stringify({ 'spring.cloud.consul': { ...consul, discovery: { enabled: false } } })
    return gatewayOn(await booted(folderWith({ 'bootstrap.yml': file, 'application.yml': GATEWAY })))
  }
  await expect(start(undefined)).rejects.toThrow(DOWN)
  expect(await (await listen(await start(false)))()).toBe(200)
})

it('serves no route after loadConfig until a source, followed after the start, has brought the import', async () => {
  const source = { 'spring.cloud.gateway.routes[0].uri': 'no://op', 'spring.security.user.password': 'not-a-secret' }
  let release
  const released = new Promise((resolve) => (release = resolve))
  const fake = await backend('fake Config server', async (_, response) => {
    await released
    response.end(JSON.stringify({ propertySources: [{ name: 'a.yml', source }] }))
  })
  const lb = await loaded(await folderImporting(`configserver:${fake.url}`))
  const gateway = gatewayOn(lb)
  const status = await listen(gateway)
  lb.follow(configServerSource({ url: fake.url, application: 'edge' }))
  expect(await status()).toBe(503)
  release()
  await eventually(async () => expect(await status()).toBe(401))
})

it.each(['vault://', 'configserver:http://127.0.0.1:9'])(
  'refuses an edit that adds the import %s',
  async (location) => {
    const path = folderWith({ 'application.yml': GATEWAY })
    const logger = recordingLogger()
    const lb = await loaded(path, logger)
    const status = await listen(gatewayOn(lb))
    lb.follow(fileSource(path('application.yml'), { env: {}, interval: 10 }))
    writeFileSync(path('application.yml'), `${GATEWAY}spring.config.import: "${location}"`)
    await eventually(() => expect(logger.lines.join('\n')).toMatch(/refused.*lacks a required import/))
    expect(await status()).toBe(200)
  },
)

describe('the start', () => {
  const aboutCallers = (lines) => lines.flatMap((line) => /callers are.*/.exec(line) ?? [])

  it('of the command says that callers are not checked, and names a login in Java and a lost forward', async () => {
    const file = `${GATEWAY.replace('no://op', 'forward:/page')}shop.edge.jwt.secret: a`
    const run = await serveGateway([], { cwd: folderWith({ 'application.yml': file })() })
    await eventually(() =>
      expect(aboutCallers(run.output.split('\n'))).toEqual(['callers are not checked: no login is set up']),
    )
    expect(run.output).toMatch(/WARN .*shop\.edge\.jwt .*no such login is checked/)
    expect(run.output).toMatch(/WARN .*forwards to "\/page", which no handler or route serves/)
  })

  it('in code says how they are checked', async () => {
    const logger = recordingLogger()
    const path = folderWith({ 'application.yml': `${GATEWAY}spring.security.user.password: not-a-secret` })
    const status = await listen(gatewayOn(await booted(path, logger)))
    expect([await status(), aboutCallers(logger.lines)]).toEqual([401, ['callers are checked by a password']])
  })
})

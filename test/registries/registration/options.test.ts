import { execFileSync } from 'node:child_process'
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import fc from 'fast-check'
import { expect, it, onTestFinished } from 'vitest'
import { consulDiscovery } from '../../../src/registries/consul/index.js'
import { dnsDiscovery } from '../../../src/registries/dns/index.js'
import { eurekaDiscovery } from '../../../src/registries/eureka/index.js'
import { nacosDiscovery } from '../../../src/registries/nacos/index.js'
import { zookeeperDiscovery } from '../../../src/registries/zookeeper/index.js'
import { ROOT } from '../../support/docs.js'
import { freePort } from '../../support/servers.js'

const at = '127.0.0.1:1'

it.each([
  [consulDiscovery, undefined, 'must be an object'],
  [consulDiscovery, {}, 'url is required'],
  [consulDiscovery, { url: 'ftp://s3cret@here' }, 'url must be a URL'],
  [consulDiscovery, { url: at, tokne: 's3cret' }, 'did you mean "token"'],
  [consulDiscovery, { url: at, token: 's3cret\r\nx: y' }, 'token must be printable'],
  [consulDiscovery, { url: at, check: { ttl: '5s', path: '/health' } }, 'a ttl or a path, not both'],
  [consulDiscovery, { url: at, check: { deregisterAfter: '5s' } }, 'check.deregisterAfter must be at least 1m'],
  [consulDiscovery, { url: at, tls: { ca: '/etc/ca.pem' } }, 'tls.ca must be PEM text'],
  [consulDiscovery, { url: at, preferredNetworks: ['127.0.0.0/40'] }, 'preferredNetworks[0] must be a network'],
  [consulDiscovery, { url: at, ignoredInterfaces: ['('] }, 'ignoredInterfaces[0] must be a regular expression'],
  [consulDiscovery, { url: at, logger: 'console' }, 'logger must be a logger'],
  [eurekaDiscovery, { url: [] }, 'url must be one or more URLs'],
  [eurekaDiscovery, { url: at, password: 's3cret' }, 'username and password must be given together'],
  [eurekaDiscovery, { url: at, heartbeat: '2m' }, 'lease must be longer than heartbeat'],
  [nacosDiscovery, { serverAddr: `nacos:s3cret@${at}` }, 'without credentials'],
  [nacosDiscovery, { serverAddr: at, protocol: 'gprc' }, 'did you mean "grpc"'],
  [nacosDiscovery, { serverAddr: at, cluster: 'a_b' }, 'cluster must hold only'],
  [zookeeperDiscovery, { connectString: '[::1]:2181' }, 'host names or IPv4 addresses'],
  [zookeeperDiscovery, { connectString: '127.0.0.1:70000' }, 'connectString must look like'],
  [zookeeperDiscovery, { connectString: at, root: '/a/../b' }, 'root must be a path'],
  [zookeeperDiscovery, { connectString: at, acl: 'private' }, 'acl needs a username'],
  [dnsDiscovery, { servers: '127.0.0.1:0' }, 'servers must be one or more IP addresses'],
  [dnsDiscovery, { servers: 'localhost' }, 'servers must be one or more IP addresses'],
  [dnsDiscovery, { name: '{name}.test' }, '{service} stands for'],
])('refuses bad options, without repeating a secret (%#)', (factory, options, message) => {
  expect(() => factory(options)).toThrow(expect.objectContaining({ code: 'INVALID_CONFIG' }))
  expect(() => factory(options)).toThrow(message)
  expect(() => factory(options)).not.toThrow('s3cret')
})

it.each([
  [consulDiscovery, 'url'],
  [eurekaDiscovery, 'url'],
  [nacosDiscovery, 'serverAddr'],
  [zookeeperDiscovery, 'connectString'],
  [dnsDiscovery, 'servers'],
])('takes any text as an address or calls it invalid, and connects to none (%#)', async (factory, key) => {
  const piece = fc.constantFrom(
    'http://',
    '127.0.0.1',
    '[::1]',
    '::1',
    ':',
    '0',
    '53',
    ',',
    '/',
    '@',
    '%',
    '[',
    ' ',
    'a',
  )
  const property = fc.asyncProperty(fc.array(piece, { maxLength: 7 }), async (pieces) => {
    try {
      await factory({ [key]: pieces.join('') }).close()
    } catch (error) {
      expect(error.code).toBe('INVALID_CONFIG')
    }
  })
  await fc.assert(property, { seed: 4, numRuns: 500 })
})

it('names the package to install, where only the required ones are', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'evenkeel-bare-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  for (const name of ['dist', 'package.json']) cpSync(join(ROOT, name), join(folder, name), { recursive: true })
  mkdirSync(join(folder, 'node_modules'))
  for (const name of Object.keys(JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8')).dependencies)) {
    symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name), 'junction')
  }
  const address = `127.0.0.1:${await freePort()}`
  const cases = [
    ['consul', { url: address }],
    ['zookeeper', { connectString: address }],
    ['nacos', { serverAddr: address, grpcPortOffset: 0 }],
    ['nacos', { serverAddr: address, protocol: 'http' }],
  ]
  const program = `
    for (const [name, options] of ${JSON.stringify(cases)}) {
      const registry = (await import('evenkeel/' + name))[name + 'Discovery'](options)
      await registry.services().catch(({ code, message }) => console.log(code, message.split('Run: ')[1]))
    }`
  const env = { ...process.env, NODE_PATH: '' }
  const output = execFileSync(process.execPath, ['--input-type=module', '-e', program], { cwd: folder, env })
  expect(String(output).trim().split('\n')).toEqual(
    ['consul', 'node-zookeeper-client', '@grpc/grpc-js', 'nacos'].map(
      (name) => `MISSING_DEPENDENCY npm install ${name}`,
    ),
  )
})

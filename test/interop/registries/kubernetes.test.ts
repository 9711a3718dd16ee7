import { readFileSync, writeFileSync } from 'node:fs'
import { delimiter } from 'node:path'
import { inspect } from 'node:util'
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { bootstrap } from '../../../src/config/index.js'
import { gracefulShutdown } from '../../../src/index.js'
import { kubernetesDiscovery } from '../../../src/registries/kubernetes/index.js'
import { LABEL_WAIT } from '../../../src/registries/kubernetes/pod-labels.js'
import { systemClock } from '../../../src/support/time/clock.js'
import { folderWith } from '../../config/support.js'
import { closedAfterTest, watching } from '../../registries/registration/watching.js'
import { balancer, tally } from '../../support/balancer.js'
import { testDocs } from '../../support/docs.js'
import { recordingLogger } from '../../support/logger.js'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { kubernetes, sliceOf } from './drivers/kubernetes.mjs'
import { reaches, startLoad } from './load.js'
import { running, uniqueName } from './running.js'

const cluster = running(kubernetes)
const SLICES = ['list:endpointslices', 'watch:endpointslices']
const PODS = ['list:pods', 'watch:pods']

let name
beforeEach(() => {
  name = uniqueName()
  // Nothing of this machine's own may be found.
  for (const variable of ['KUBERNETES_SERVICE_HOST', 'KUBECONFIG', 'POD_NAME']) vi.stubEnv(variable, '')
  vi.stubEnv('HOME', folderWith()())
})
afterEach(() => vi.unstubAllEnvs())

const slice = (suffix, endpoints, more = {}, namespace = undefined) =>
  cluster.apply('endpointslices', `${name}-${suffix}`, sliceOf(name, endpoints, more), namespace)
const pod = (podName, labels, spec = {}) => cluster.apply('pods', podName, { metadata: { labels }, spec })
const hosts = (seen, ...expected) =>
  eventually(() => expect([seen.failure, seen.last?.map(({ host }) => host).sort()]).toEqual([undefined, expected]))
const accountWith = (...rights) => ({ token: cluster.grant(uniqueName('token'), ...rights) })

describe('slices', () => {
  test('are merged without duplicates, and pods that are shutting down are the last resort', async () => {
    const leaving = { ip: '127.0.1.3', ready: false, serving: true, terminating: true }
    const unusable = [
      { ip: '127.0.1.4', ready: false },
      { ip: '127.0.1.5', ready: false, serving: false, terminating: true },
    ]
    await slice('a', ['127.0.1.1', '127.0.1.2', leaving])
    await slice('b', [{ ip: '127.0.1.2', ready: true }, ...unusable])
    await slice('c', undefined, { ports: null })
    const seen = watching(cluster.client(), name)
    await hosts(seen, '127.0.1.1', '127.0.1.2')
    await hosts(watching(cluster.client({ includeNotReady: true }), name), '127.0.1.1', '127.0.1.2', '127.0.1.4')
    await slice('a', [leaving])
    await slice('b', unusable)
    await hosts(seen, '127.0.1.3')
    expect(seen.logs).toEqual([])
  })

  test('give the port by its name, though its number differs between them', async () => {
    const ports = (http) => [
      { name: 'dns', port: 53, protocol: 'UDP' },
      { name: 'admin', port: 8443 },
      { name: 'http', port: http },
      { name: 'grpc', port: 9090 },
    ]
    await slice('a', ['127.0.1.1'], { ports: ports(8080) })
    await slice('b', ['127.0.1.2'], { ports: ports(8081) })
    const [first] = await watching(cluster.client(), name).ports(8080, 8081)
    expect(first).toMatchObject({
      secure: false,
      metadata: { gRPC_port: '9090', 'port.admin': '8443', k8s_namespace: 'tests' },
    })
    expect(await watching(cluster.client({ port: 'admin' }), name).ports(8443, 8443)).toMatchObject([
      { secure: true },
      {},
    ])

    const wrong = watching(cluster.client({ services: { [name]: { port: 'web' } } }), name)
    await wrong.ports()
    expect(wrong.logs).toEqual([expect.stringContaining('has no TCP port web; its ports are admin, grpc, http')])
  })

  test('that lack the port which the Service has for callers are left out', async () => {
    const [metrics, main] = [
      { name: 'metrics', port: 9090 },
      { name: 'main', port: 8080, appProtocol: 'http' },
    ]
    await cluster.apply('services', name, { spec: { ports: [metrics, main] } })
    await slice('a', ['127.0.1.1'], { ports: [metrics] })
    const seen = watching(cluster.client(), name)
    await seen.ports()
    await slice('b', ['127.0.1.2'], { ports: [metrics, main] })
    await seen.ports(8080)
  })

  test('are followed over a cut connection without a new list', async () => {
    const link = await cluster.link()
    onTestFinished(link.close)
    const { token } = accountWith(...SLICES)
    const seen = watching(cluster.client({ ...link.options, token, wait: '10m' }), name)
    await hosts(seen)
    await slice('a', ['127.0.1.1'])
    await hosts(seen, '127.0.1.1')
    cluster.grant(token, 'watch:endpointslices')
    link.cut()
    await slice('a', ['127.0.1.2'])
    await hosts(seen, '127.0.1.2')
    expect(seen.errors).toMatchObject([{ message: expect.stringContaining('cannot watch endpointslices') }])
  })

  test('of a dual-stack Service count for one family', async () => {
    await slice('six', ['::1'], { addressType: 'IPv6' })
    const seen = watching(cluster.client(), name)
    await hosts(seen, '::1')
    await slice('four', ['127.0.1.1'])
    await hosts(seen, '127.0.1.1')
    await hosts(watching(cluster.client({ family: 6 }), name), '::1')
  })

  test('are read page by page, and their services listed', async () => {
    for (let start = 0; start < 520; start += 20)
      await Promise.all(
        Array.from({ length: 20 }, (_, step) =>
          slice(start + step, ['127.0.1.1'], { ports: [{ port: 1000 + start + step }] }, 'large'),
        ),
      )
    const client = cluster.client({ namespace: 'large' })
    const seen = watching(client, name)
    await eventually(() => expect(seen.lists[0]).toHaveLength(520))
    expect(await client.services()).toEqual([name])
  })

  test('of another namespace are found by a dotted name, which a URL may use if it is listed', async () => {
    const { port } = await backend('in the shop')
    await slice('a', ['127.0.0.1'], { ports: [{ port }] }, 'shop')
    await slice('a', ['127.0.1.1'])
    const client = cluster.client({ otherNamespaces: ['shop'] })
    const lb = balancer({ discovery: client })
    expect([`${name}.shop`, `${name}.shop.svc.cluster.local`, 'a.example', 'www.a.shop'].map(client.knows)).toEqual([
      true,
      true,
      false,
      false,
    ])
    expect(await (await lb.fetch(`http://${name}.shop/`)).text()).toBe('in the shop')
    for (const namespace of ['*', ['shop', 'tests']])
      await hosts(watching(cluster.client({ namespace }), name), '127.0.0.1', '127.0.1.1')
  })
})

describe('pod labels', () => {
  /** On a busy machine, the wait for labels would run out before they come. */
  const patientClock = {
    ...systemClock,
    now: () => 0,
    background: (delay, callback) => systemClock.background(delay === LABEL_WAIT ? 600_000 : delay, callback),
  }

  test.each([
    ['the Service picks the pods', ['all']],
    ['Services cannot be read', [...SLICES, ...PODS]],
  ])('make lanes, and a pod waits for its own, when %s', async (_case, rights) => {
    await cluster.apply('services', name, { spec: { selector: { app: name } } })
    await pod(`${name}-1`, { app: name, version: 'v1' })
    await slice('a', [
      { ip: '127.0.1.1', pod: `${name}-1` },
      { ip: '127.0.1.2', pod: `${name}-2` },
    ])
    const lb = balancer({
      discovery: cluster.client(accountWith(...rights)),
      defaults: { canary: { header: 'version' } },
      clock: patientClock,
    })
    const chosen = (headers) => tally(4, async () => (await lb.choose(name, { headers })).host)
    expect(await chosen({})).toEqual({ '127.0.1.1': 4 })
    await pod(`${name}-2`, { app: name, version: 'v2' })
    await eventually(async () => expect(await chosen({ version: 'v2' })).toEqual({ '127.0.1.2': 4 }))
  })

  test('of an earlier pod of the same name do not count, and the pod is used without any', async () => {
    await pod(name, { version: 'v1' })
    await slice('a', [{ ip: '127.0.1.2', pod: name, uid: 'of-its-successor' }])
    const seen = watching(cluster.client(), name)
    await hosts(seen, '127.0.1.2')
    expect(seen.last[0].metadata).not.toHaveProperty('version')
  })

  test('outlast a switch of the selector, so that the service is never empty', async () => {
    const select = (version) => cluster.apply('services', name, { spec: { selector: { app: name, version } } })
    for (const version of ['blue', 'green']) await pod(`${name}-${version}`, { app: name, version })
    await select('blue')
    await slice('a', [{ ip: '127.0.1.1', pod: `${name}-blue` }])
    const seen = watching(cluster.client(), name, { clock: patientClock })
    await hosts(seen, '127.0.1.1')
    const heard = seen.lists.length
    await select('green')
    // One list for the new selector, and one for its pods.
    await eventually(() => expect(seen.lists.length).toBeGreaterThanOrEqual(heard + 2))
    await slice('a', [{ ip: '127.0.1.2', pod: `${name}-green` }])
    await hosts(seen, '127.0.1.2')
    const versions = seen.lists.map((list) => list.map(({ metadata }) => metadata.version).join())
    expect([...new Set(versions)]).toEqual(['blue', 'green'])
  })

  test('are done without, with one warning, by an account that may read only slices', async () => {
    await slice('a', [{ ip: '127.0.1.1', pod: name }])
    const client = cluster.client(accountWith(...SLICES))
    const seen = [watching(client, name), watching(client, `${name}.tests`)]
    await slice('b', [{ ip: '127.0.1.2', pod: `${name}-2` }])
    for (const each of seen) await hosts(each, '127.0.1.1', '127.0.1.2')
    expect(seen.flatMap(({ logs }) => logs)).toEqual([
      expect.stringMatching(/^warn .*lanes cannot .* list pods in the namespace tests$/),
    ])
  })
})

describe('a refusal', () => {
  test('names the missing right, and never empties the list', async () => {
    await slice('a', ['127.0.1.1'])
    const lb = balancer({ discovery: cluster.client(accountWith(...PODS)) })
    await expect(lb.choose(name)).rejects.toMatchObject({
      code: 'REGISTRY_UNAUTHORIZED',
      message: expect.stringContaining(
        'may not list endpointslices (API group discovery.k8s.io) in the namespace tests',
      ),
    })

    const { token } = accountWith(...SLICES)
    const seen = watching(cluster.client({ token }), name)
    await hosts(seen, '127.0.1.1')
    cluster.grant(token, 'list:endpointslices')
    await eventually(() => expect(seen.errors[0]?.message).toContain('may not watch endpointslices'))
    cluster.grant(token)
    await eventually(() => expect(seen.failure?.message).toContain('status 401'))
    expect(seen.lists).not.toContainEqual([])
    expect(inspect(seen.errors, { depth: 10 })).not.toContain(token)
  })
})

/** The folder and the variables that the kubelet gives a pod. */
function inPod(token, podName = 'nobody') {
  const { hostname, port } = new URL(cluster.options.url)
  const env = { KUBERNETES_SERVICE_HOST: hostname, KUBERNETES_SERVICE_PORT: port, POD_NAME: podName }
  for (const [variable, value] of Object.entries(env)) vi.stubEnv(variable, value)
  return folderWith({ token: `${token}\n`, namespace: 'tests', 'ca.crt': cluster.options.tls.ca })
}

describe('in a pod', () => {
  test('it follows the rotation of its token', async () => {
    const { token } = accountWith('all')
    const account = inPod(token)
    await slice('a', ['127.0.1.1'])
    const client = closedAfterTest(kubernetesDiscovery({ serviceAccount: account() }))
    await hosts(watching(client, name), '127.0.1.1')
    writeFileSync(account('token'), accountWith('all').token)
    cluster.grant(token)
    expect(await client.services()).toContain(name)
  })

  test.each([
    ['its own label', ['all'], () => pod(name, { 'topology.kubernetes.io/zone': 'b' })],
    [
      'its node',
      ['all'],
      () =>
        Promise.all([
          pod(name, {}, { nodeName: name }),
          cluster.apply('nodes', name, { metadata: { labels: { 'topology.kubernetes.io/zone': 'b' } } }),
        ]),
    ],
    [
      'its place in a slice',
      SLICES,
      () =>
        cluster.apply(
          'endpointslices',
          `own-${name}`,
          sliceOf('own', [{ ip: '127.0.2.9', pod: name, zone: 'b', ready: false }]),
        ),
    ],
  ])('it finds its zone by %s, and prefers it from the first call', async (_way, rights, arrange) => {
    await arrange()
    await slice('a', [
      { ip: '127.0.1.1', zone: 'a' },
      { ip: '127.0.2.1', zone: 'b' },
    ])
    const serviceAccount = inPod(accountWith(...rights).token, name)()
    const chosenWith = (options) => {
      const lb = balancer({ discovery: kubernetesDiscovery({ serviceAccount }), ...options })
      return tally(6, async () => `${(await lb.choose(name)).host} from ${lb.snapshot().zone}`, 6)
    }
    expect(await chosenWith({})).toEqual({ '127.0.2.1 from b': 6 })
    expect(await chosenWith({ zone: 'a' })).toEqual({ '127.0.1.1 from a': 6 })
  })

  test("Spring's keys choose it, and register() has nothing to do", async () => {
    await slice(
      'a',
      ['127.0.1.1'],
      {
        labels: { team: 'a' },
        ports: [
          { name: 'web', port: 1 },
          { name: 'api', port: 2 },
        ],
      },
      'shop',
    )
    await slice('b', ['127.0.1.2'], { labels: { team: 'b' } }, 'shop')
    const folder = folderWith({
      'application.yml': `
spring.cloud.kubernetes.discovery: { namespaces: [shop], primary-port-name: api, service-labels.team: a }
evenkeel.discovery.kubernetes.service-account: ${inPod('admin')()}`,
    })()
    const logger = recordingLogger()
    const { lb, register } = closedAfterTest(await bootstrap({ folder, logger }))
    expect(await tally(4, async () => (await lb.choose(name)).port)).toEqual({ 2: 4 })
    expect([await register(), logger.lines.filter((line) => line.startsWith('warn'))]).toEqual([undefined, []])
  })
})

describe('a kubeconfig', () => {
  const clusters = () =>
    `clusters:\n- name: c\n  cluster: { server: "${cluster.options.url}", certificate-authority: pki/ca.crt }\n`
  const contexts = 'current-context: x\ncontexts:\n- name: x\n  context: { cluster: c, user: u, namespace: tests }\n'

  test('is merged from the files of KUBECONFIG, however they were saved', async () => {
    await slice('a', ['127.0.1.1'])
    const user = (token) => `users:\r\n- name: u\r\n  user:\r\n    token: ${token}\r\n`
    const first = folderWith({ config: Buffer.from(`\ufeff${user('admin')}${contexts}`, 'utf16le') })
    const second = folderWith({
      config: `\ufeff${clusters().replaceAll('\n', '\r')}${user('wrong')}`,
      'pki/ca.crt': cluster.options.tls.ca,
    })
    vi.stubEnv('KUBECONFIG', [first('missing'), first('config'), second('config')].join(delimiter))
    await hosts(watching(closedAfterTest(kubernetesDiscovery()), name), '127.0.1.1')
  })

  test('has its exec plugin run once for many requests, and again after a 401', async () => {
    await slice('a', ['127.0.1.1'])
    const [first, second] = [accountWith('all').token, accountWith('all').token]
    const path = folderWith({
      'pki/ca.crt': cluster.options.tls.ca,
      runs: '',
      'plugin.cjs': `
        const fs = require('node:fs')
        const { apiVersion, spec } = JSON.parse(process.env.KUBERNETES_EXEC_INFO)
        const token = process.env.TOKENS.split(' ')[fs.readFileSync(__dirname + '/runs').length]
        fs.appendFileSync(__dirname + '/runs', spec.interactive ? '?' : '.')
        console.log(JSON.stringify({ apiVersion, kind: 'ExecCredential', status: { token } }))`,
    })
    const exec = {
      apiVersion: 'client.authentication.k8s.io/v1',
      command: process.execPath,
      args: [path('plugin.cjs')],
      env: [{ name: 'TOKENS', value: `${first} ${second}` }],
    }
    writeFileSync(path('config'), `${clusters()}${contexts}users: ${JSON.stringify([{ name: 'u', user: { exec } }])}`)
    const client = closedAfterTest(kubernetesDiscovery({ kubeconfig: path('config') }))
    await Promise.all([hosts(watching(client, name), '127.0.1.1'), client.services()])
    expect(readFileSync(path('runs'), 'utf8')).toBe('.')
    cluster.grant(first)
    await Promise.all([client.services(), client.services()])
    expect(readFileSync(path('runs'), 'utf8')).toBe('..')
  })
})

test('a rolling update of 20 pods under load loses no call', async () => {
  const { port } = await backend('holds the port')
  const pods = new Map()
  const posted = []
  const publish = () =>
    slice(
      'a',
      [...pods.values()].map(({ endpoint }) => endpoint),
      { ports: [{ port }] },
    )
  const start = async (ip) => {
    const answer = async (request, response) => {
      if (request.method === 'POST') posted.push(String(Buffer.concat(await request.toArray())))
      setTimeout(() => response.end(ip), 5)
    }
    const { server } = await backend(ip, answer, { host: ip, port })
    await pod(`${name}-${ip}`, { app: name })
    pods.set(ip, { server, endpoint: { ip, pod: `${name}-${ip}` } })
    await publish()
  }
  const addresses = (subnet) => Array.from({ length: 20 }, (_, index) => `127.0.${subnet}.${index + 1}`)
  for (const ip of addresses(1)) await start(ip)
  const load = startLoad(balancer({ discovery: cluster.client() }), name)
  await reaches(load, ...addresses(1))

  for (const [index, ip] of addresses(1).entries()) {
    await start(addresses(2)[index])
    const { server, endpoint } = pods.get(ip)
    Object.assign(endpoint, { ready: false, serving: true, terminating: true })
    // The signal and the change of the slice race, as they do in a cluster.
    await Promise.all([gracefulShutdown({ server, registrations: [], wait: '200ms' }), publish()])
    await cluster.erase('pods', endpoint.pod)
    pods.delete(ip)
    await publish()
  }
  await reaches(load, ...addresses(2))
  await load.stop()
  expect(load.failures).toEqual([])
  expect(posted.sort()).toEqual(load.posted.sort())
})

for (const page of ['docs/registries/kubernetes.md', 'docs/kubernetes.md']) {
  testDocs(page, async () => {
    const { port } = await backend('hello')
    await cluster.apply('endpointslices', 'orders', sliceOf('orders', ['127.0.0.1'], { ports: [{ port }] }))
    const { url: server, tls } = cluster.options
    const config = {
      'current-context': 'x',
      contexts: [{ name: 'x', context: { cluster: 'c', user: 'u', namespace: 'tests' } }],
      clusters: [{ name: 'c', cluster: { server, 'certificate-authority-data': btoa(tls.ca) } }],
      users: [{ name: 'u', user: { token: 'admin' } }],
    }
    return {
      files: { kubeconfig: JSON.stringify(config) },
      env: { KUBECONFIG: 'kubeconfig' },
      replace: { 'listen(3000)': "listen(0, '127.0.0.1')" },
    }
  })
}

// What the real API server of the interop suite cannot be made to show, on a fake; and files that cannot be used.
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { inspect } from 'node:util'
import { afterEach, expect, it, vi } from 'vitest'
import { kubernetesDiscovery } from '../../../src/registries/kubernetes/index.js'
import { dataOf, folderWith, read } from '../../config/support.js'
import { certificateAuthority } from '../../support/certificates.mjs'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { closedAfterTest, watching } from '../registration/watching.js'
import { fakeCluster } from './fake-cluster.js'

afterEach(() => vi.unstubAllEnvs())

const slice = (port, resourceVersion = '1') => ({
  metadata: {
    name: 'a',
    namespace: 'default',
    resourceVersion,
    labels: { 'kubernetes.io/service-name': 'orders', note: 'é' },
  },
  addressType: 'IPv4',
  ports: [{ port }],
  endpoints: [{ addresses: ['127.0.1.1'] }],
})

/** `watches` are the open watches of slices, with the version that each asked for. */
async function fakeApi(options = {}) {
  const fake = { items: [slice(1)], lists: 0, watches: [] }
  const server = await backend(
    'fake',
    (request, response) => {
      const { pathname, searchParams } = new URL(request.url, 'http://api')
      fake.peer = request.socket.getPeerCertificate?.().subject?.CN
      if (!pathname.endsWith('/endpointslices')) return response.writeHead(403).end()
      if (searchParams.has('watch'))
        return fake.watches.push(Object.assign(response, { from: searchParams.get('resourceVersion') }))
      response.end(JSON.stringify({ metadata: { resourceVersion: `list${++fake.lists}` }, items: fake.items }))
    },
    options,
  )
  const watch = (count) => eventually(() => expect(fake.watches).toHaveLength(count)).then(() => fake.watches.at(-1))
  return Object.assign(fake, { url: server.url, watch })
}

it('resumes from a bookmark, reads events however they are cut, and lists again when its version has expired', async () => {
  const fake = await fakeApi()
  const seen = watching(closedAfterTest(kubernetesDiscovery({ url: fake.url, timeout: '20s' })), 'orders')
  const events = [
    { type: 'MODIFIED', object: slice(2, '2') },
    { type: 'BOOKMARK', object: { metadata: { resourceVersion: '7' } } },
  ]
  const first = await fake.watch(1)
  for (const byte of Buffer.from(events.map((event) => `${JSON.stringify(event)}\n`).join('')))
    first.write(Buffer.of(byte))
  await seen.ports(2)
  first.end()
  fake.items = [slice(3)]
  ;(await fake.watch(2)).end(`${JSON.stringify({ type: 'ERROR', object: { code: 410 } })}\n`)
  await seen.ports(3)
  await fake.watch(3)
  expect(fake.watches.map(({ from }) => from)).toEqual(['list1', '7', 'list2'])
  expect([seen.errors, seen.lists.filter((list) => list.length === 0)]).toEqual([[], []])
})

it('lists again after ten watches in which nothing came, as its version may be from the future', async () => {
  const fake = await fakeApi()
  const seen = watching(closedAfterTest(kubernetesDiscovery({ url: fake.url, timeout: '20s' })), 'orders')
  await seen.ports(1)
  fake.items = [slice(2)]
  for (let count = 1; count <= 10; count++) (await fake.watch(count)).end()
  await seen.ports(2)
})

const kubeconfig = (user, cluster = { server: 'https://127.0.0.1:9' }) =>
  JSON.stringify({
    'current-context': 'x',
    contexts: [{ name: 'x', context: { cluster: 'c', user: 'u' } }],
    clusters: [{ name: 'c', cluster }],
    users: [{ name: 'u', user }],
  })
const printing = (code) => ({ exec: { command: process.execPath, args: ['-e', code] } })
const clientOf = (config, files = {}) =>
  closedAfterTest(kubernetesDiscovery({ kubeconfig: folderWith({ config, ...files })('config'), timeout: '20s' }))

it("shows a client certificate from a file, from data, or from a plugin's latest answer", async () => {
  const { ca, issue } = certificateAuthority()
  const fake = await fakeApi({ tls: { ...issue('api.test'), ca, requestCert: true } })
  const cluster = { server: fake.url, 'certificate-authority-data': btoa(ca), 'tls-server-name': 'api.test' }
  const [ana, ben] = [issue('ana'), issue('ben')]
  await clientOf(kubeconfig({ 'client-certificate': 'ana.crt', 'client-key-data': btoa(ana.key) }, cluster), {
    'ana.crt': ana.cert,
  }).services()
  expect(fake.peer).toBe('ana')

  const plugin = clientOf(kubeconfig(printing('console.log(process.env.ANSWER)'), cluster))
  for (const [who, { cert, key }] of Object.entries({ ben, ana })) {
    const status = { clientCertificateData: cert, clientKeyData: key, expirationTimestamp: new Date().toISOString() }
    vi.stubEnv('ANSWER', JSON.stringify({ status }))
    await plugin.services()
    expect(fake.peer).toBe(who)
  }
})

/** The folder and the variables that the kubelet gives a pod. */
function inPod(fake, ca) {
  const env = { KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBERNETES_SERVICE_PORT: fake.server.port, KUBECONFIG: '' }
  for (const [variable, value] of Object.entries(env)) vi.stubEnv(variable, String(value))
  return folderWith({ token: 'of-the-pod', namespace: 'default', 'ca.crt': ca })
}

it.each([
  [
    'a pod',
    (fake, ca) => {
      const path = inPod(fake, ca)
      return [{ serviceAccount: path() }, path('ca.crt')]
    },
  ],
  [
    'a kubeconfig',
    (fake, ca) => {
      const config = kubeconfig({}, { server: fake.server.url, 'certificate-authority': 'ca.crt' })
      const path = folderWith({ config, 'ca.crt': ca })
      return [{ kubeconfig: path('config') }, path('ca.crt')]
    },
  ],
])('follows the rotation of the authority of %s, and keeps the last while its file is gone', async (_case, arrange) => {
  const [before, after] = [certificateAuthority(), certificateAuthority()]
  const fake = await fakeCluster({ tls: before.issue('127.0.0.1') })
  const [options, file] = arrange(fake, before.ca)
  fake.slice('a', ['127.0.1.1'], { ports: [{ port: 1 }] })
  const client = closedAfterTest(kubernetesDiscovery({ ...options, timeout: '20s' }))
  const seen = watching(client, 'orders')
  await seen.ports(1)

  fake.server.server.setSecureContext(after.issue('127.0.0.1'))
  writeFileSync(file, after.ca)
  fake.server.server.closeAllConnections()
  fake.slice('a', ['127.0.1.1'], { ports: [{ port: 2 }] })
  await seen.ports(2)
  rmSync(file)
  expect(await client.services()).toEqual(['orders'])
})

/** A fake that speaks TLS, with the kubeconfig's entry for it. */
async function secureCluster() {
  const { ca, issue } = certificateAuthority()
  const fake = await fakeCluster({ tls: issue('127.0.0.1') })
  return { fake, ca, issue, cluster: { server: fake.server.url, 'certificate-authority-data': btoa(ca) } }
}
const tokenSentTo = (fake) => fake.server.requests.at(-1).headers.authorization
const FAILING_PLUGIN = printing('process.exit(1)')

it.each([{ token: 's3cret' }, FAILING_PLUGIN, { username: 'ana', password: 's3cret' }])(
  'sends no credentials of a kubeconfig over http, and runs no plugin for it: %#',
  async (user) => {
    const fake = await fakeCluster()
    await clientOf(kubeconfig(user, { server: fake.server.url })).services()
    expect(tokenSentTo(fake)).toBeUndefined()
  },
)

it("chooses among a user's credentials as kubectl does", async () => {
  const { fake, cluster, issue } = await secureCluster()
  const { cert, key } = issue('ana')
  const sentBy = async (user) => {
    await clientOf(kubeconfig(user, cluster), { file: 'from-file', cert, key }).services()
    return tokenSentTo(fake)
  }
  expect(await sentBy({ token: 'given', tokenFile: 'file' })).toBe('Bearer from-file')
  expect(await sentBy({ token: 'given', tokenFile: 'gone' })).toBe('Bearer given')
  expect(await sentBy({ token: 'given', ...FAILING_PLUGIN, as: '', 'as-groups': [] })).toBe('Bearer given')
  expect(await sentBy({ 'client-certificate': 'cert', 'client-key': 'key', ...FAILING_PLUGIN })).toBeUndefined()
})

it("hands a plugin the cluster's exec extension, with its numbers and flags", async () => {
  const { cluster } = await secureCluster()
  const extension = { audience: 'shop', version: 2, strict: true }
  const extensions = [{ name: 'other' }, { name: 'client.authentication.k8s.io/exec', extension }]
  const given = folderWith()('given')
  const { exec } = printing(`
    fs.writeFileSync(${JSON.stringify(given)}, process.env.KUBERNETES_EXEC_INFO)
    console.log('{ "status": { "token": "t" } }')`)
  await clientOf(kubeconfig({ exec: { ...exec, provideClusterInfo: true } }, { ...cluster, extensions })).services()
  expect(JSON.parse(readFileSync(given, 'utf8')).spec.cluster).toMatchObject({ ...cluster, config: extension })
})

it("uses the pod's own cluster when no file of KUBECONFIG exists", async () => {
  const { fake, ca } = await secureCluster()
  const path = inPod(fake, ca)
  vi.stubEnv('KUBECONFIG', path('missing'))
  await closedAfterTest(kubernetesDiscovery({ serviceAccount: path(), timeout: '20s' })).services()
  expect(tokenSentTo(fake)).toBe('Bearer of-the-pod')
})

it.each([
  ['', 'has no current-context'],
  ['users:\n- name: u\n  user: { token: s3cret', 'is not valid YAML at line 3'],
  ['current-context: y', 'has no context "y"'],
  [kubeconfig({ 'auth-provider': { config: { token: 's3cret' } } }), 'has auth-provider, which is not supported'],
  [kubeconfig({ token: 's3cret', 'as-uid': '7' }), 'has as-uid, which is not supported'],
  [kubeconfig({ token: 's3cret', 'as-groups': ['viewers'] }), 'has as-groups, which is not supported'],
  [kubeconfig({ as: 'viewer' }, { server: 'http://127.0.0.1:9' }), 'has as, which is not supported'],
  [
    kubeconfig(
      {},
      { server: 'https://127.0.0.1:9', 'certificate-authority-data': btoa('pem'), 'insecure-skip-tls-verify': true },
    ),
    'has both a certificate-authority and insecure-skip-tls-verify',
  ],
  [kubeconfig({ tokenFile: 'gone' }), 'gone cannot be read (ENOENT)'],
  [
    kubeconfig({ exec: { command: './absent', installHint: 'Install it.' } }),
    '"./absent" is not installed. Install it.',
  ],
  [kubeconfig(printing('console.log("s3cret")')), 'printed something that is not JSON'],
  [kubeconfig(printing('console.error("s3cret"); process.exit(3)')), 'failed with 3'],
])('says what is wrong with a kubeconfig, and shows no secret: %#', async (config, message) => {
  const error = await clientOf(config)
    .services()
    .catch((failure) => failure)
  expect(error).toMatchObject({ code: 'INVALID_CONFIG', message: expect.stringContaining(message) })
  expect(inspect(error, { depth: 10 })).not.toContain('s3cret')
})

it.each(['discovery:\n  kubernetes:\n', 'discovery.kubernetes: {}', 'spring.cloud.kubernetes.discovery.enabled: true'])(
  'is chosen by a file that gives no option: %j',
  async (file) => {
    expect(await read(file)).toEqual({ data: { discovery: { kubernetes: {} } }, unsupported: [], problems: [] })
  },
)

it("takes Spring's keys, and says which it does not", async () => {
  const { data, unsupported } = await read(`spring.cloud.kubernetes:
  client: { master-url: "https://127.0.0.1:9" }
  discovery: { all-namespaces: true, include-not-ready-addresses: true, known-secure-ports: 9443, filter: x }
  loadbalancer.mode: SERVICE`)
  expect(data.discovery.kubernetes).toEqual({
    namespace: '*',
    url: 'https://127.0.0.1:9',
    includeNotReady: true,
    securePorts: [9443],
  })
  expect(unsupported).toEqual([
    expect.stringContaining('Use service-labels'),
    expect.stringContaining('calls always go to pods'),
  ])
})

it('counts beside another source only in a pod, as in Spring', async () => {
  const file = 'spring.cloud: { kubernetes.discovery.enabled: true, nacos.server-addr: "127.0.0.1:9" }'
  expect(Object.keys((await dataOf(file)).discovery)).toEqual(['nacos'])
  expect(Object.keys((await dataOf(file, { env: { KUBERNETES_SERVICE_HOST: '127.0.0.1' } })).discovery)).toEqual([
    'nacos',
    'kubernetes',
  ])
})

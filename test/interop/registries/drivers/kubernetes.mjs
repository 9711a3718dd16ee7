import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Agent, request } from 'undici'
import { goFixture } from '../../support/install.mjs'
import { freePort, scratchFolder, startServer } from '../../support/server.mjs'
import { linkTo } from './http.mjs'

const NAMESPACE = 'tests'

/** The body of an EndpointSlice. An endpoint is an address, or its fields with `ip`, `pod` and the conditions. */
export function sliceOf(service, endpoints, { ports = [{ port: 8080 }], addressType = 'IPv4', labels = {} } = {}) {
  const expand = ({ ip, pod, uid, zone, nodeName, ...conditions }) => ({
    addresses: [ip],
    conditions,
    zone,
    nodeName,
    targetRef: pod && { kind: 'Pod', name: pod, uid },
  })
  return {
    metadata: { labels: { 'kubernetes.io/service-name': service, ...labels } },
    addressType,
    ports,
    endpoints: endpoints?.map((each) => expand(typeof each === 'string' ? { ip: each } : each)),
  }
}

export const kubernetes = {
  name: "Kubernetes' API server",
  adapter: 'kubernetes',
  restartable: true,
  pushes: true,
  async start() {
    const command = await goFixture(new URL('../fixtures/kube-server', import.meta.url))
    const [folder, port] = [scratchFolder('kube'), await freePort(1, 2)]
    const url = `https://127.0.0.1:${port}`
    const rights = new Map()
    /** A right is `verb:resource`, or `all`. A token without any is unknown. */
    const grant = (token, ...given) => {
      if (given.length > 0) rights.set(token, given)
      else rights.delete(token)
      const lines = [...rights].map(([each, groups], index) => `${each},user${index},${index},"${groups}"\n`)
      writeFileSync(join(folder, 'tokens.new'), lines.join(''))
      renameSync(join(folder, 'tokens.new'), join(folder, 'tokens.csv'))
      return token
    }
    grant('admin', 'all')
    const authority = () => readFileSync(join(folder, 'apiserver.crt'), 'utf8')
    let dispatcher
    const send = async (method, path, body) => {
      dispatcher ??= new Agent({ connect: { ca: authority() } })
      const headers = { authorization: 'Bearer admin', 'content-type': 'application/json' }
      const answer = await request(url + path, { method, headers, body: body && JSON.stringify(body), dispatcher })
      return { status: answer.statusCode, text: await answer.body.text() }
    }
    const pathOf = (resource, namespace) =>
      `${resource === 'endpointslices' ? '/apis/discovery.k8s.io' : '/api'}/v1${resource === 'nodes' ? '' : `/namespaces/${namespace}`}/${resource}`
    const ready = async () =>
      (await send('GET', `${pathOf('endpointslices', NAMESPACE)}?resourceVersion=0`)).status === 200 &&
      (await send('GET', '/readyz')).status === 200
    const server = await startServer({ command, args: ['-dir', folder, '-port', String(port)], ready })

    /** Creates or replaces an object, and gives it as it is stored. */
    async function apply(resource, name, object, namespace = NAMESPACE) {
      const body = { ...object, metadata: { ...object.metadata, name } }
      let answer = await send('PUT', `${pathOf(resource, namespace)}/${name}`, body)
      if (answer.status === 404) answer = await send('POST', pathOf(resource, namespace), body)
      if (answer.status >= 300) throw new Error(answer.text)
      return JSON.parse(answer.text)
    }
    const erase = (resource, name) => send('DELETE', `${pathOf(resource, NAMESPACE)}/${name}`)
    const optionsAt = (address) => ({
      url: address,
      token: 'admin',
      tls: { ca: authority() },
      namespace: NAMESPACE,
      timeout: '10s',
      wait: '1s',
    })
    const put = async (name, { port, weight = 1, ip = '127.0.0.1' }) => {
      const [service, pod] = [name.toLowerCase(), `${name.toLowerCase()}-${port}`]
      await apply('pods', pod, { metadata: { labels: { weight: String(weight) } } })
      await apply('endpointslices', pod, sliceOf(service, [{ ip, pod }], { ports: [{ port }] }))
    }
    return {
      server: Object.assign(server, { wipe: () => rmSync(join(folder, 'etcd'), { recursive: true }) }),
      options: optionsAt(url),
      link: (onAnswer) => linkTo(url, optionsAt, onAnswer),
      put,
      putMalformed: (service) => put(service, { port: 1, ip: 'not a host' }),
      remove: (service, port) => erase('endpointslices', `${service.toLowerCase()}-${port}`),
      apply,
      erase,
      grant,
    }
  },
}

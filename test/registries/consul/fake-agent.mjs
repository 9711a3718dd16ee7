// A FAKE of one Consul agent's HTTP API, written from Consul's documentation. It holds what the adapter and Spring
// Cloud Consul use. As in the agent's source, a check that is registered again keeps its status. HTTP checks are not
// run, and `reap()` stands for the agent's timer.
import { EventEmitter, once } from 'node:events'
import { createServer } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import { json } from 'node:stream/consumers'

const NODE = { Node: 'node-1', Address: '127.0.0.1', Datacenter: 'dc1' }
const UNITS = { ms: 1, s: 1000, m: 60_000 }

class Refusal extends Error {
  constructor(status, message) {
    super(message)
    this.status = status
  }
}

function parseGoDuration(text) {
  const [, amount, unit] = /^(\d+)(ms|s|m)$/.exec(text) ?? []
  if (!unit) throw new Refusal(400, `Invalid duration ${text}`)
  return amount * UNITS[unit]
}

/**
 * `tokens` turns ACLs on, with the default policy "deny". It maps each token (`anonymous` for none) to the names of
 * the services that it may read and write, or to '*'.
 */
export async function startFakeConsul({ port = 0, host = '127.0.0.1', tokens = undefined, tls = undefined } = {}) {
  const changes = new EventEmitter().setMaxListeners(0)
  const services = new Map()
  const requests = []
  let index = 1
  let indexOf = new Map()

  const touch = (name) => {
    indexOf.set(name.toLowerCase(), ++index)
    changes.emit('change')
  }

  function setStatus(id, status) {
    const record = services.get(id)
    clearTimeout(record.expiry)
    if (record.ttl && status !== 'critical') record.expiry = setTimeout(setStatus, record.ttl, id, 'critical').unref()
    if (record.status === status) return
    record.status = status
    touch(record.service.Service)
  }

  function register({ ID, Name, Address = '', Port = 0, Tags = [], Meta = {}, Weights, Check }, replaceChecks = false) {
    if (!Name) throw new Refusal(400, 'Missing service name')
    if (Weights && !(Number.isInteger(Weights.Passing) && Weights.Passing > 0))
      throw new Refusal(400, 'Invalid Weights')
    if (Object.entries(Meta ?? {}).some(([key, value]) => !/^[\w-]+$/.test(key) || typeof value !== 'string')) {
      throw new Refusal(400, 'Invalid Service Meta')
    }
    const id = ID || Name
    const service = { ID: id, Service: Name, Address, Port, Tags, Meta, Weights: Weights ?? { Passing: 1, Warning: 1 } }
    clearTimeout(services.get(id)?.expiry)
    const otherChecks = (!replaceChecks && services.get(id)?.otherChecks) || []
    const kept = services.get(id)?.checked ? services.get(id).status : undefined
    services.set(id, { service, otherChecks, checked: !!Check, ttl: Check?.TTL && parseGoDuration(Check.TTL) })
    setStatus(id, Check ? (kept ?? Check.Status ?? 'critical') : 'passing')
  }

  /** A check that did not come with the registration. Maintenance is one, `_service_maintenance:<id>`. */
  function addCheck(id, CheckID, Status, Notes = '') {
    const { service, otherChecks } = services.get(id)
    otherChecks.push({ Node: NODE.Node, CheckID, Status, Notes, ServiceID: id })
    touch(service.Service)
  }

  function maintain(id, isOn, reason) {
    const record = services.get(id)
    const checkId = `_service_maintenance:${id}`
    const others = record.otherChecks.filter(({ CheckID }) => CheckID !== checkId)
    if (!isOn) record.otherChecks = others
    else if (others.length === record.otherChecks.length) addCheck(id, checkId, 'critical', reason)
    touch(record.service.Service)
  }

  function deregister(id) {
    const { service, expiry } = services.get(id)
    clearTimeout(expiry)
    services.delete(id)
    touch(service.Service)
  }

  function entryOf({ service, checked, status, otherChecks }) {
    const Checks = [{ Node: NODE.Node, CheckID: 'serfHealth', Status: 'passing', ServiceID: '' }, ...otherChecks]
    if (checked)
      Checks.push({ Node: NODE.Node, CheckID: `service:${service.ID}`, Status: status, ServiceID: service.ID })
    return { Node: NODE, Service: service, Checks }
  }

  async function block(query, currentIndex, response) {
    if (!(Number(query.get('index')) > 0)) return
    const over = new AbortController()
    const timer = setTimeout(() => over.abort(), parseGoDuration(query.get('wait') ?? '5m'))
    response.once('close', () => over.abort())
    while (currentIndex() <= Number(query.get('index')) && !over.signal.aborted) {
      await once(changes, 'change', over).catch(() => {})
    }
    clearTimeout(timer)
  }

  async function route({ method, path, query, token, body }, response) {
    const rights = tokens ? (tokens[token ?? 'anonymous'] ?? (token ? undefined : [])) : '*'
    if (!rights) throw new Refusal(403, 'ACL not found')
    if (query.has('dc') && query.get('dc') !== NODE.Datacenter) throw new Refusal(500, 'No path to datacenter')
    const may = (name) => rights === '*' || rights.includes(name)
    // The streaming backend serves the health queries that block, and does not say that it left something out.
    const tellsOfFiltering = token && !(path.startsWith('/v1/health/') && query.has('index'))
    const readable = (records) => {
      const visible = records.filter(({ service }) => may(service.Service))
      if (tellsOfFiltering && visible.length < records.length)
        response.setHeader('X-Consul-Results-Filtered-By-ACLs', 'true')
      return visible
    }
    const demand = (name) => {
      if (!may(name)) throw new Refusal(403, 'Permission denied')
    }
    const known = (id) => {
      if (!services.has(id)) throw new Refusal(404, `Unknown ID "${id}"`)
      demand(services.get(id).service.Service)
      return id
    }
    const after = (verb, prefix) => method === verb && path.startsWith(prefix) && path.slice(prefix.length)

    const name = after('GET', '/v1/health/service/')
    if (name) {
      const currentIndex = () => indexOf.get(name.toLowerCase()) ?? 1
      await block(query, currentIndex, response)
      response.setHeader('X-Consul-Index', currentIndex())
      const found = [...services.values()]
        .filter(({ service }) => service.Service.toLowerCase() === name.toLowerCase())
        .filter(({ service }) => query.getAll('tag').every((tag) => service.Tags?.includes(tag)))
        .filter(({ status }) => !query.has('passing') || query.get('passing') === 'false' || status === 'passing')
      return readable(found).map(entryOf)
    }
    if (method === 'GET' && path === '/v1/catalog/services') {
      await block(query, () => index, response)
      response.setHeader('X-Consul-Index', index)
      const catalog = Object.create(null)
      for (const { service } of readable([{ service: { Service: 'consul' } }, ...services.values()])) {
        catalog[service.Service] = [...(catalog[service.Service] ?? []), ...(service.Tags ?? [])]
      }
      return catalog
    }
    if (method === 'PUT' && path === '/v1/agent/service/register') {
      demand(body.Name)
      return register(body, query.has('replace-existing-checks'))
    }
    const leaving = after('PUT', '/v1/agent/service/deregister/')
    if (leaving) return deregister(known(leaving))
    for (const [verb, status] of Object.entries({ pass: 'passing', fail: 'critical' })) {
      const id = after('PUT', `/v1/agent/check/${verb}/service:`)
      if (id && !services.get(known(id)).ttl)
        throw new Refusal(404, `CheckID "service:${id}" does not have associated TTL`)
      if (id) return setStatus(id, status)
    }
    const unchecked = after('PUT', '/v1/agent/check/deregister/service:')
    if (unchecked) {
      services.get(known(unchecked)).checked = false
      return setStatus(unchecked, 'passing')
    }
    const maintained = after('PUT', '/v1/agent/service/maintenance/')
    if (maintained) return maintain(known(maintained), query.get('enable') === 'true', query.get('reason'))
    if (method === 'GET' && path === '/v1/agent/checks') {
      const checks = readable([...services.values()]).flatMap((record) => entryOf(record).Checks.slice(1))
      return Object.fromEntries(checks.map((check) => [check.CheckID, check]))
    }
    const wanted = after('GET', '/v1/agent/service/')
    if (wanted) return services.get(known(wanted)).service
    throw new Refusal(404, 'Not Found')
  }

  async function listener(request, response) {
    const { pathname, searchParams: query } = new URL(request.url, 'http://agent')
    const body = await json(request).catch(() => undefined)
    const token = request.headers['x-consul-token'] || query.get('token') || undefined
    const seen = { method: request.method, path: decodeURIComponent(pathname), query, token, body }
    requests.push(seen)
    response.setHeader('X-Consul-Default-ACL-Policy', tokens ? 'deny' : 'allow')
    try {
      const answer = await route(seen, response)
      if (answer) response.setHeader('Content-Type', 'application/json')
      response.end(answer && JSON.stringify(answer))
    } catch (error) {
      response.writeHead(error.status ?? 500, { 'Content-Type': 'text/plain' }).end(error.message)
    }
  }

  const server = tls ? createSecureServer(tls, listener) : createServer(listener)
  await once(server.listen(port, host), 'listening')
  const bound = server.address().port
  return {
    port: bound,
    url: `${tls ? 'https' : 'http'}://${host.includes(':') ? `[${host}]` : host}:${bound}`,
    requests,
    services,
    register,
    deregister,
    setStatus,
    addCheck,
    maintain,
    reap() {
      for (const [id, { status }] of services) if (status === 'critical') deregister(id)
    },
    start: () => once(server.listen(bound, host), 'listening'),
    stop() {
      const closed = new Promise((resolve) => server.close(resolve))
      server.closeAllConnections()
      return closed
    },
    wipe() {
      for (const { expiry } of services.values()) clearTimeout(expiry)
      services.clear()
      indexOf = new Map()
      index = 1
    },
  }
}

// A fake API server that keeps objects, and whose answers a test can take over. Time passes only when the test says so.
import { expect } from 'vitest'
import { createEnvironment } from '../../../src/core/environment.js'
import { parseAdapterOptions } from '../../../src/registries/adapter/options.js'
import { Cluster } from '../../../src/registries/kubernetes/cluster.js'
import { findAccess } from '../../../src/registries/kubernetes/find-access.js'
import { kubernetesOptionsSchema } from '../../../src/registries/kubernetes/options.js'
import { sliceOf } from '../../interop/registries/drivers/kubernetes.mjs'
import { backend } from '../../support/servers.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { eventually } from '../../support/wait.js'
import { closedAfterTest, watching } from '../registration/watching.js'

export const LABEL_WAIT = 2000

function fits({ resource, namespace, query }, object) {
  if (!object || object.resource !== resource || (namespace && object.metadata.namespace !== namespace)) return false
  const terms = (query.labelSelector?.split(',') ?? []).map((term) => term.split('='))
  const isNamed = !query.fieldSelector || query.fieldSelector === `metadata.name=${object.metadata.name}`
  return isNamed && terms.every(([key, value]) => value === undefined || object.metadata.labels?.[key] === value)
}

export async function fakeCluster(serverOptions = {}) {
  const objects = new Map()
  const changes = []
  const watches = new Set()

  /** An object that leaves a selector is deleted, as far as that watch is concerned. */
  const tell = (watch, { before, after }) => {
    const [was, is] = [fits(watch, before), fits(watch, after)]
    const type = is ? (was ? 'MODIFIED' : 'ADDED') : 'DELETED'
    if (was || is) watch.response.write(`${JSON.stringify({ type, object: after })}\n`)
  }
  const answer = (asked) => {
    const { response, verb, query } = asked
    if (verb === 'list') {
      const items = [...objects.values()].filter((object) => fits(asked, object))
      return response.end(JSON.stringify({ metadata: { resourceVersion: String(changes.length) }, items }))
    }
    response.flushHeaders()
    for (const change of changes.slice(Number(query.resourceVersion))) tell(asked, change)
    watches.add(asked)
    response.on('close', () => watches.delete(asked))
  }
  const listener = (request, response) => {
    const { pathname, searchParams } = new URL(request.url, 'http://api')
    const [, namespace, resource] = /(?:\/namespaces\/([^/]+))?\/(\w+)$/.exec(pathname)
    const verb = searchParams.has('watch') ? 'watch' : 'list'
    const asked = { verb, resource, namespace, query: Object.fromEntries(searchParams), response }
    fake.requests.push(asked)
    const instead = fake.instead[`${verb} ${resource}`]
    if (instead) instead(response, () => answer(asked))
    else answer(asked)
  }
  const server = await backend('fake', listener, serverOptions)

  const fake = {
    server,
    requests: [],
    /** By `verb resource`, what answers instead. It is given the response, and a function that answers as usual. */
    instead: {},
    count: (verb, resource) => fake.requests.filter((each) => each.verb === verb && each.resource === resource).length,
    put(resource, name, object, namespace = 'default') {
      const key = `${resource}/${namespace}/${name}`
      const metadata = { ...object.metadata, name, namespace, resourceVersion: String(changes.length + 1) }
      changes.push({ before: objects.get(key), after: { ...object, resource, metadata } })
      objects.set(key, changes.at(-1).after)
      for (const watch of watches) tell(watch, changes.at(-1))
    },
    pod: (name, labels, uid = undefined) => fake.put('pods', name, { metadata: { labels, uid } }),
    service: (spec, labels = {}) => fake.put('services', 'orders', { metadata: { labels }, spec }),
    slice: (name, endpoints, more = {}, namespace = undefined) =>
      fake.put('endpointslices', name, sliceOf('orders', endpoints, more), namespace),
    /**
     * As the slice controller does: a pod gets only those of the Service's ports that it has, pods with the same ports
     * share a slice, and a slice's ports are not in the Service's order.
     */
    reconcile(ports, pods) {
      const groups = new Map()
      for (const { has, ...endpoint } of pods) groups.set(String(has), [...(groups.get(String(has)) ?? []), endpoint])
      for (const [names, endpoints] of groups)
        fake.slice(names, endpoints, { ports: ports.filter(({ name }) => names.split(',').includes(name)).reverse() })
    },
    /** Waits for an open watch, and gives its response. */
    watch: (resource, labelSelector = undefined) =>
      eventually(() => {
        const open = [...watches].filter((each) => each.resource === resource && !each.response.writableEnded)
        const found = open.find(
          ({ query, response }) => !response.destroyed && (!labelSelector || query.labelSelector === labelSelector),
        )
        expect(found).toBeDefined()
        return found.response
      }),
  }
  return fake
}

/** The adapter on a virtual clock, which its factory has no option for. A backoff is always its longest. */
export async function clientOn(fake, options = {}) {
  const given = { clock: virtualClock(), random: () => 0 }
  const all = { url: fake.server.url, timeout: '1h', wait: '1h', ...options }
  const { settings } = parseAdapterOptions(kubernetesOptionsSchema, all, 'kubernetesDiscovery')
  const cluster = closedAfterTest(new Cluster(await findAccess(settings), settings, createEnvironment(given)))
  const discovery = { watch: (name, context) => cluster.watch(name, name, undefined, context) }
  const { clock } = given
  const timers = (delay, count) =>
    eventually(() => expect(clock.pending().filter(({ at }) => at === clock.now() + delay)).toHaveLength(count))
  /** Waits until `count` pauses of this length have begun. A pause runs in two halves. */
  const waitsFor = (delay, count = 1) => timers(delay / 2, count)
  const pass = (delay, count = 1) => waitsFor(delay, count).then(() => clock.advance(delay))
  const waitsForLabels = () => timers(LABEL_WAIT, 1)
  const passLabelWait = () => waitsForLabels().then(() => clock.advance(LABEL_WAIT))
  return { ...given, discovery, waitsFor, pass, waitsForLabels, passLabelWait }
}

/** Follows `orders`. */
export async function following(fake, options = {}) {
  const client = await clientOn(fake, options)
  const seen = watching(client.discovery, 'orders', { clock: client.clock, random: client.random })
  /** Waits for a confirmed list of these hosts, each with its label `version` if it has one. */
  const lists = (...expected) =>
    eventually(() => {
      const listed = seen.last?.map(({ host, metadata }) => [host, metadata.version].filter(Boolean).join(' '))
      expect([seen.failure, listed?.sort()]).toEqual([undefined, expected])
    })
  return { ...client, seen, lists }
}

export const refusing =
  (status, retryAfter = undefined) =>
  (response) =>
    response.writeHead(status, retryAfter === undefined ? {} : { 'retry-after': retryAfter }).end()

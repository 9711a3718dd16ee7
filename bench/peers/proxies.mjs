// Fetches and starts each proxy. `services` maps a name to its backends' URLs, and `/<name>/…` leads there.
// With `resilient`, each gets two retries, one second for an attempt, and its best way around a bad instance.
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { clusterOf, envoyCommand, OVER_H2, typed } from '../../test/interop/support/envoy.mjs'
import { mavenFixture, run } from '../../test/interop/support/install.mjs'
import { nginxCommand } from '../../test/interop/support/nginx.mjs'
import { accepts, answers, freePort, scratchFolder, startServer } from '../../test/interop/support/server.mjs'

const TASKSET = '/usr/bin/taskset'
const CORES = availableParallelism()
export const CAN_PIN = existsSync(TASKSET) && CORES > 1

/** Keeps this process, and those it starts, off the core that the proxies get. */
export const leaveLastCore = () => CAN_PIN && run(TASKSET, ['-a', '-cp', `0-${CORES - 2}`, String(process.pid)])

function fileWith(name, content) {
  const file = join(scratchFolder('bench'), name)
  writeFileSync(file, typeof content === 'string' ? content : JSON.stringify(content))
  return file
}

const mapServices = (services, make) => Object.entries(services).map(([name, urls]) => make(name, urls))
const nodeProxy = (kind) => (port, services) => [
  process.execPath,
  join(import.meta.dirname, 'node-proxy.mjs'),
  kind,
  port,
  ...Object.values(services).flat(),
]

function evenkeel(port, services, _resilient, { http2 = false, ...more }) {
  const routes = mapServices(services, (id) => ({ id, uri: `lb://${id}`, predicates: [`Path=/${id}/**`] }))
  const config = {
    discovery: { static: services },
    gateway: { server: { address: '127.0.0.1', port, http2: { enabled: http2 } }, routes, ...more },
  }
  return [
    process.execPath,
    join(import.meta.dirname, '../../dist/cli/main.js'),
    'gateway',
    '-c',
    fileWith('evenkeel.json', config),
  ]
}

async function spring(port, services, resilient) {
  const jar = join(await mavenFixture(new URL('spring-gateway', import.meta.url)), 'gateway.jar')
  const webflux = {
    routes: mapServices(services, (id) => ({ id, uri: `lb://${id}`, predicates: [`Path=/${id}/**`] })),
    metrics: { enabled: false },
    ...(resilient && { 'default-filters': ['Retry=2'], httpclient: { 'response-timeout': '1s' } }),
  }
  const instances = Object.fromEntries(mapServices(services, (name, urls) => [name, urls.map((uri) => ({ uri }))]))
  const cloud = { gateway: { server: { webflux } }, discovery: { client: { simple: { instances } } } }
  // JSON is YAML.
  const file = fileWith('application.yml', {
    server: { address: '127.0.0.1', port },
    logging: { level: { root: 'off' } },
    spring: { cloud },
  })
  return ['java', '-jar', jar, `--spring.config.location=file:${file}`]
}

async function nginx(port, services, resilient) {
  const upstreams = mapServices(services, (name, urls) => {
    const servers = urls.map((url) => `server ${new URL(url).host};`).join(' ')
    return `upstream ${name} { ${resilient ? 'least_conn;' : ''} ${servers} keepalive 128; keepalive_requests 1000000; }`
  })
  const retries = 'proxy_next_upstream error timeout http_503; proxy_next_upstream_tries 3; proxy_read_timeout 1s;'
  return nginxCommand(`
    keepalive_requests 100000000;
    proxy_http_version 1.1; proxy_set_header Connection ""; ${resilient ? retries : ''}
    ${upstreams.join('\n')}
    server {
      listen 127.0.0.1:${port};
      ${mapServices(services, (name) => `location /${name}/ { proxy_pass http://${name}; }`).join('\n')}
    }`)
}

function envoy(port, services, resilient, { adaptive, http2 }) {
  const retryOn = (retry_on) => ({
    retry_on,
    num_retries: 2,
    per_try_timeout: '1s',
    retry_host_predicate: [{ name: 'previous_hosts', ...typed('retry.host.previous_hosts.v3.PreviousHostsPredicate') }],
    host_selection_retry_max_attempts: 10,
  })
  const routes = mapServices(services, (cluster) => {
    const match = { prefix: `/${cluster}/` }
    if (!resilient) return { match, route: { cluster, ...(adaptive && { timeout: '1s' }) } }
    // Like the others, it repeats a POST only if that was never sent.
    const post = { ...match, headers: [{ name: ':method', string_match: { exact: 'POST' } }] }
    return [
      { match: post, route: { cluster, retry_policy: retryOn('connect-failure') } },
      { match, route: { cluster, retry_policy: retryOn('5xx') } },
    ]
  }).flat()
  // The two intervals have no default. These are the values of the example in Envoy's documentation.
  const limiter = {
    name: 'adaptive',
    ...typed('filters.http.adaptive_concurrency.v3.AdaptiveConcurrency', {
      gradient_controller_config: {
        concurrency_limit_params: { concurrency_update_interval: '0.1s' },
        min_rtt_calc_params: { interval: '60s' },
      },
    }),
  }
  const clusters = mapServices(services, (name, urls) => ({
    ...clusterOf(
      name,
      urls.map((url) => Number(new URL(url).port)),
    ),
    ...(http2 && OVER_H2),
    ...(resilient && {
      lb_policy: 'LEAST_REQUEST',
      outlier_detection: { max_ejection_percent: 50 },
      circuit_breakers: { thresholds: [{ max_retries: 1000 }] },
    }),
  }))
  return envoyCommand(port, { routes, clusters, filters: adaptive ? [limiter] : [] })
}

export const SPRING = 'Spring Cloud Gateway'
export const NEED_MORE_THAN_NODE = [SPRING, 'Envoy', 'nginx']

const COMMANDS = {
  evenkeel,
  '@fastify/http-proxy': nodeProxy('@fastify/http-proxy'),
  'http-proxy': nodeProxy('http-proxy'),
  'featureless Node': nodeProxy('featureless Node'),
  [SPRING]: spring,
  Envoy: envoy,
  nginx,
}

/** It is ready once the first service has answered through it, and `startTime` is the milliseconds until then. */
export async function startProxy(name, services, { resilient = false, oneCore = false, gateway = {} } = {}) {
  const port = await freePort()
  const url = `http://127.0.0.1:${port}`
  const line = await COMMANDS[name](port, services, resilient, gateway)
  const [command, ...args] = [...(oneCore && CAN_PIN ? [TASKSET, '-c', CORES - 1] : []), ...line].map(String)
  const began = performance.now()
  const ready = gateway.http2 ? accepts(port) : answers(`${url}/${Object.keys(services)[0]}/ready`)
  const server = await startServer({ command, args, ready })
  const residentMegabytes = async () => {
    const status = `/proc/${server.pid}/status`
    const text = existsSync(status)
      ? /VmRSS:(.*) kB/.exec(readFileSync(status, 'utf8'))[1]
      : await run('ps', ['-o', 'rss=', '-p', server.pid])
    return Number(text) / 1024
  }
  return Object.assign(server, { port, url, startTime: performance.now() - began, residentMegabytes })
}

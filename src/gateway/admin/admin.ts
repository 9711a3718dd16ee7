// The admin listener: health, metrics, the status page and the actuator.

import { createHash, timingSafeEqual } from 'node:crypto'
import { createServer, type IncomingMessage, type RequestListener, type Server } from 'node:http'
import { isIP } from 'node:net'
import { ConfigError } from '../../core/parse-options.js'
import type { LoadBalancer } from '../../load-balancer.js'
import { statusHandler } from '../../observe/status/index.js'
import { codeOf, messageOf } from '../../support/thrown.js'
import { GatewayError } from '../errors.js'
import { BodyBuffer } from '../exchange/body-buffer.js'
import { IncomingBody } from '../exchange/incoming-body.js'
import type { Runtime } from '../factories/factory.js'
import type { RouteLoader } from '../routes/loader.js'
import type { Acceptor } from '../server/acceptor.js'
import { limitConnections } from '../server/connection-limit.js'
import type { AdminSettings } from '../settings/listener.js'
import { parseJson } from '../text/body-class.js'
import { type ActuatorAnswer, actuator } from './actuator.js'

export interface Parts {
  readonly lb: LoadBalancer
  readonly loader: RouteLoader
  readonly acceptor: Acceptor
  readonly runtime: Runtime
  /** Whether the process runs nothing else, so that its metrics are the gateway's to give. */
  readonly ownsProcess: boolean
  isReady(): boolean
}

const ACTUATOR = '/actuator/gateway'
const HEALTH = '/actuator/health'
const UP = { status: 200, body: { status: 'UP' } }
const NOT_READY = { status: 503, body: { status: 'OUT_OF_SERVICE' } }
const MAX_CONNECTIONS = 256
const MAX_BODY = 4 * 1024 * 1024
const BODY_TIMEOUT = 10_000

const digest = (text: string) => createHash('sha256').update(text).digest()

export async function createAdmin({ token, address }: AdminSettings, parts: Parts): Promise<Server> {
  const { lb, loader, runtime, isReady } = parts
  const { clock, log } = runtime.environment
  const onLoopback = /^(127\.[\d.]+|::1|localhost)$/.test(address)
  if (!onLoopback && token === undefined) {
    const issue = { path: ['gateway', 'admin', 'token'], message: 'is required when the address is not a loopback one' }
    throw new ConfigError('gateway options', [issue])
  }
  const server = createServer()
  limitConnections(server, MAX_CONNECTIONS, 'the admin listener takes', runtime.environment)
  const pages = new Map<string, RequestListener>([['/status', statusHandler(lb, { title: 'evenkeel gateway' })]])
  if (loader.current.settings.metrics.enabled) pages.set('/actuator/prometheus', await metricsPage(parts, server))
  const callActuator = actuator(loader)

  function authorize({ method, headers }: IncomingMessage): void {
    const host = URL.parse(`http://${headers.host}`)?.hostname.replace(/^\[|\]$/g, '') ?? ''
    // A web page can point a name of its own at 127.0.0.1, and then read what is here.
    if (onLoopback && host !== 'localhost' && !isIP(host))
      throw new GatewayError(403, 'Use localhost or an IP address.')
    if (onLoopback && (method === 'GET' || method === 'HEAD')) return
    if (token === undefined) throw new GatewayError(403, 'Writing is off until admin.token is set.')
    const given = /^Bearer +(.*)$/i.exec(headers.authorization ?? '')?.[1] ?? ''
    if (!timingSafeEqual(digest(given), digest(token)))
      throw new GatewayError(401, 'Send admin.token as a bearer token.')
  }

  async function readJson(request: IncomingMessage): Promise<unknown> {
    const body = await new IncomingBody(request, clock, BODY_TIMEOUT).collect(new BodyBuffer(MAX_BODY))
    try {
      return parseJson(body)
    } catch {
      throw new GatewayError(400, 'The body is not valid JSON.')
    }
  }

  return server.on('request', async (request, response) => {
    const path = request.url?.replace(/\/?(\?.*)?$/, '') ?? ''
    const send = ({ status, body, headers }: ActuatorAnswer) => {
      const json = body === undefined ? undefined : JSON.stringify(body)
      response.writeHead(status, { ...(json && { 'content-type': 'application/json' }), ...headers }).end(json)
    }
    try {
      if (path === `${HEALTH}/liveness`) return send(UP)
      if (path === HEALTH || path === `${HEALTH}/readiness`) return send(isReady() ? UP : NOT_READY)
      authorize(request)
      const page = pages.get(path)
      if (page) return page(request, response)
      if (!`${path}/`.startsWith(`${ACTUATOR}/`)) throw new GatewayError(404)
      send(await callActuator(request.method ?? 'GET', path.slice(ACTUATOR.length), () => readJson(request)))
    } catch (error) {
      const status = error instanceof GatewayError ? error.status : error instanceof ConfigError ? 400 : 500
      if (status === 500) log.error(`the actuator failed: ${messageOf(error)}`, { err: error })
      const headers = status === 401 ? { 'www-authenticate': 'Bearer' } : undefined
      send({ status, headers, body: { status, message: messageOf(error) } })
    }
  })
}

/** The rest of the admin side works without prom-client. */
async function metricsPage(parts: Parts, server: Server): Promise<RequestListener> {
  try {
    const { handler, stop } = (await import('./metrics.js')).gatewayMetrics(parts)
    server.once('close', stop)
    return handler
  } catch (error) {
    if (!codeOf(error)?.endsWith('MODULE_NOT_FOUND')) throw error
    return (_request, response) =>
      response.writeHead(501).end('Metrics need the package "prom-client". Run: npm install prom-client\n')
  }
}

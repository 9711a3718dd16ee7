import http, { type Agent, type ClientRequestArgs } from 'node:http'
import https from 'node:https'
import type { Duplex } from 'node:stream'
import { connect as connectTls } from 'node:tls'
import type { Clock } from '../../support/time/clock.js'

/** As undici's pools do. */
const MAX_IDLE_TIME = 4000
/** Node pools connections by their other options, but would share one between requests that differ in these. */
const UNNAMED_OPTIONS = ['checkServerIdentity', 'secureContext', 'lookup', 'blockList', 'localPort', 'passphrase']

const ids = new WeakMap<object, number>()
let lastId = 0

function idOf(value: unknown): string {
  if (Object(value) !== value) return String(value ?? '')
  if (!ids.has(value as object)) ids.set(value as object, ++lastId)
  return `#${ids.get(value as object)}`
}

export interface PoolLimits {
  readonly maxConnections: number | false | undefined
  readonly maxAge: number | false
  readonly maxIdleTime: number | undefined
}

/** A pool of node:http for one instance. */
export function pooledAgent(secure: boolean, limits: PoolLimits, clock: Clock): Agent {
  const { maxConnections, maxAge, maxIdleTime = MAX_IDLE_TIME } = limits
  const settings = { keepAlive: true, timeout: maxIdleTime, maxSockets: maxConnections || undefined }
  const agent = secure ? new https.Agent(settings) : new http.Agent(settings)
  const { getName, keepSocketAlive } = agent
  const firstFreed = new WeakMap<Duplex, number>()
  agent.getName = (options) =>
    [getName.call(agent, options), ...UNNAMED_OPTIONS.map((key) => idOf(Reflect.get(options ?? {}, key)))].join(':')
  agent.keepSocketAlive = (socket) => {
    if (!firstFreed.has(socket)) firstFreed.set(socket, clock.now())
    const isYoung = !maxAge || clock.now() - (firstFreed.get(socket) as number) < maxAge
    return isYoung && keepSocketAlive.call(agent, socket)
  }
  return agent
}

type Connect = NonNullable<ClientRequestArgs['createConnection']>

/** For an instance that needs TLS, when all that the request brought is a way to make plain connections. */
export function withTls(connect: Connect): Connect {
  return (options, callback) => {
    const secured = (socket: Duplex) =>
      'encrypted' in socket ? socket : connectTls({ ...(options as object), path: undefined, socket })
    const socket = connect(options, (error, made) => {
      // `net.connect` takes the callback for a listener, and calls it with nothing.
      if (error) callback(error, made)
      else if (made && made !== socket) callback(null, secured(made))
    })
    return socket && secured(socket)
  }
}

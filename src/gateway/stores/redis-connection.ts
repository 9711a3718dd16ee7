// An ioredis client for one server, for Sentinel or for a Cluster, that finds its way back after a failover.
import { unescape as decode } from 'node:querystring'
import type { RedisOptions } from 'ioredis'
import { loadPeer } from '../../core/optional-peer.js'
import { quote } from '../../support/text/quote.js'

/** The part of an ioredis client that the gateway uses. */
export interface RedisClient {
  eval(script: string, keyCount: number, ...args: (string | number)[]): Promise<unknown>
  scan(cursor: string, match: 'MATCH', pattern: string, count: 'COUNT', size: number): Promise<[string, string[]]>
  get(key: string): Promise<string | null>
  set(key: string, value: string): Promise<unknown>
  del(key: string): Promise<number>
}

/** Not ioredis's own type, which the declarations would then need although the package is optional. */
interface OwnRedisClient extends RedisClient {
  on(event: 'error', listener: (error: unknown) => void): unknown
  connect(): Promise<void>
  disconnect(): void
}

export interface RedisSettings {
  readonly url?: string | undefined
  readonly host: string
  readonly port: number
  readonly username?: string | undefined
  readonly password?: string | undefined
  readonly database: number
  readonly ssl: boolean | { readonly enabled: boolean }
  readonly timeout: number
  readonly sentinel?: (Nodes & Partial<Record<'master' | 'username' | 'password', string | undefined>>) | undefined
  readonly cluster?: (Nodes & { readonly maxRedirects?: number | undefined }) | undefined
}

interface Nodes {
  /** Each as `host:port`. */
  readonly nodes?: readonly string[] | undefined
}

const MAX_RECONNECT_DELAY = 1000
const SLOTS_REFRESH_INTERVAL = 5000
/** What a server says that is no longer the primary. Before Redis 7, a script's error has it in the middle. */
const DEMOTED = /\b(?:READONLY|MASTERDOWN)\b/

const retryDelay = (tries: number) => Math.min(tries * 100, MAX_RECONNECT_DELAY)

function addressesOf(kind: string, { nodes = [] }: Nodes): { host: string; port: number }[] {
  if (nodes.length === 0) throw new Error(`${kind} needs nodes, each as host:port`)
  return nodes.map((node) => {
    const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^@/]+)):(\d{1,5})$/.exec(node) ?? []
    if (!port) throw new Error(`${kind}.nodes has ${quote(node.replace(/.*@/, ''))}, which is not host:port`)
    return { host: (bracketed ?? plain) as string, port: Number(port) }
  })
}

/** Throws if no client can be made of them. */
export function checkRedisSettings({ sentinel, cluster }: RedisSettings): void {
  if (sentinel && !sentinel.master) throw new Error('sentinel needs master, the name under which it knows the primary')
  if (sentinel) addressesOf('sentinel', sentinel)
  else if (cluster) addressesOf('cluster', cluster)
}

/** It has yet to connect. As in Spring, Sentinel wins over a Cluster, and both over the address in `url`. */
export async function createRedisClient(settings: RedisSettings): Promise<OwnRedisClient> {
  const ioredis = await loadPeer('ioredis', 'A gateway with redis settings', () => import('ioredis'))
  const { url, host, port, timeout, sentinel, cluster } = settings
  const toServer = {
    ...credentialsOf(settings),
    connectTimeout: timeout,
    commandTimeout: timeout,
    // A connection that has gone silent would otherwise be kept until TCP gives up, a quarter of an hour later.
    socketTimeout: timeout,
    maxRetriesPerRequest: 0,
    autoResendUnfulfilledCommands: false,
  } satisfies RedisOptions
  const failingAtOnce = { lazyConnect: true, enableOfflineQueue: false }
  if (cluster && !sentinel)
    return new ioredis.Cluster(addressesOf('cluster', cluster), {
      ...failingAtOnce,
      redisOptions: { ...toServer, db: 0 },
      ...(cluster.maxRedirects !== undefined && { maxRedirections: cluster.maxRedirects }),
      clusterRetryStrategy: retryDelay,
      slotsRefreshTimeout: timeout,
      slotsRefreshInterval: SLOTS_REFRESH_INTERVAL,
      // Certificates are for names, which ioredis would otherwise replace with addresses.
      ...(toServer.tls && { dnsLookup: (name, found) => found(null, name) }),
    })
  const options = {
    ...toServer,
    ...failingAtOnce,
    retryStrategy: retryDelay,
    reconnectOnError: ({ message }: Error) => DEMOTED.test(message),
  }
  if (!sentinel)
    return url ? new ioredis.Redis(url, { ...options, host, port }) : new ioredis.Redis({ ...options, host, port })
  return new ioredis.Redis({
    ...options,
    name: sentinel.master,
    sentinels: addressesOf('sentinel', sentinel),
    sentinelUsername: sentinel.username || undefined,
    sentinelPassword: sentinel.password || undefined,
    sentinelTLS: options.tls,
    enableTLSForSentinelMode: options.tls !== undefined,
    sentinelCommandTimeout: timeout,
    sentinelRetryStrategy: retryDelay,
    failoverDetector: true,
  })
}

/** What `url` says wins. */
function credentialsOf({ url, username, password, database, ssl }: RedisSettings) {
  const given = url ? URL.parse(url) : null
  const isSecure = given?.protocol === 'rediss:' || (typeof ssl === 'object' ? ssl.enabled : ssl)
  return {
    username: decode(given?.username ?? '') || username || undefined,
    password: decode(given?.password ?? '') || password || undefined,
    db: Number(given?.pathname.slice(1)) || database,
    tls: isSecure ? {} : undefined,
  }
}

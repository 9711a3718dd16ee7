import type { Log } from '../../core/logger.js'
import { loadPeer } from '../../core/optional-peer.js'
import { messageOf } from '../../support/thrown.js'

export interface RedisSettings {
  readonly url?: string | undefined
  readonly host: string
  readonly port: number
  readonly username?: string | undefined
  readonly password?: string | undefined
  readonly database: number
  readonly ssl: boolean | { readonly enabled: boolean }
  readonly timeout: number
  readonly sentinel?: unknown
  readonly cluster?: unknown
}

/** The part of an ioredis client that the gateway uses. */
export interface RedisClient {
  eval(script: string, keyCount: number, ...args: (string | number)[]): Promise<unknown>
  scan(cursor: string, match: 'MATCH', pattern: string, count: 'COUNT', size: number): Promise<[string, string[]]>
  get(key: string): Promise<string | null>
  set(key: string, value: string): Promise<unknown>
  del(key: string): Promise<number>
}

const MAX_RECONNECT_DELAY = 1000

/** One connection, opened on first use. While Redis is down, commands fail at once instead of queueing. */
export class Redis {
  readonly #source: RedisSettings | RedisClient
  readonly #log: Log
  #client: Promise<RedisClient> | undefined
  #disconnect: (() => void) | undefined
  #connectionError: unknown
  #needed = false
  #down = false
  #closed = false

  constructor(source: RedisSettings | RedisClient, log: Log) {
    this.#source = source
    this.#log = log
  }

  get needed(): boolean {
    return this.#needed
  }

  /** Called by whatever will use it, so that what is missing shows at the start. Many files name Redis for other uses. */
  reserve(): void {
    if (!('eval' in this.#source) && (this.#source.sentinel || this.#source.cluster))
      throw new Error('for Redis Sentinel or Cluster, make the ioredis client yourself and pass it as redisClient')
    this.#needed = true
  }

  /** Resolves once the first try to connect is over, however it went. */
  open(): Promise<RedisClient> {
    this.#client ??= 'eval' in this.#source ? Promise.resolve(this.#source) : this.#connect(this.#source)
    return this.#client
  }

  /** Logs an outage once, and its end. */
  async run<T>(command: (client: RedisClient) => Promise<T>): Promise<T> {
    const client = await this.open()
    try {
      const result = await command(client)
      if (this.#down) this.#log.info('Redis answers again')
      this.#down = false
      this.#connectionError = undefined
      return result
    } catch (error) {
      if (!this.#down)
        this.#log.error(`Redis does not answer: ${messageOf(this.#connectionError ?? error)}`, {
          err: this.#connectionError ?? error,
        })
      this.#down = true
      throw error
    }
  }

  close(): void {
    this.#closed = true
    this.#disconnect?.()
  }

  async #connect({ url, host, port, username, password, database, ssl, timeout }: RedisSettings): Promise<RedisClient> {
    const ioredis = await loadPeer('ioredis', 'A gateway with redis settings', () => import('ioredis'))
    const options = {
      host,
      port,
      username: username || undefined,
      password: password || undefined,
      db: database,
      tls: (typeof ssl === 'object' ? ssl.enabled : ssl) ? {} : undefined,
      connectTimeout: timeout,
      commandTimeout: timeout,
      lazyConnect: true,
      enableOfflineQueue: false,
      maxRetriesPerRequest: 0,
      autoResendUnfulfilledCommands: false,
      retryStrategy: (tries: number) => Math.min(tries * 100, MAX_RECONNECT_DELAY),
    }
    const client = url ? new ioredis.Redis(url, options) : new ioredis.Redis(options)
    client.on('error', (error) => {
      this.#connectionError = error
    })
    this.#disconnect = () => client.disconnect()
    // It keeps trying by itself, and `run` reports the failure.
    if (!this.#closed) await client.connect().catch(() => {})
    return client
  }
}

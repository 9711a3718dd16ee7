import type { Log } from '../../core/logger.js'
import { messageOf } from '../../support/thrown.js'
import { checkRedisSettings, createRedisClient, type RedisClient, type RedisSettings } from './redis-connection.js'

/** One client, opened on first use. While Redis is down, commands fail at once instead of queueing. */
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
    if (!('eval' in this.#source)) checkRedisSettings(this.#source)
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

  async #connect(settings: RedisSettings): Promise<RedisClient> {
    const client = await createRedisClient(settings)
    const failed = new Promise<void>((resolve) =>
      client.on('error', (error) => {
        this.#connectionError = error
        resolve()
      }),
    )
    this.#disconnect = () => client.disconnect()
    // It keeps trying by itself, and `run` reports the failure. With Sentinel, `connect` does not give up.
    if (!this.#closed) await Promise.race([client.connect().catch(() => {}), failed])
    return client
  }
}

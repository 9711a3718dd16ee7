import type { Environment } from '../../core/environment.js'
import { pause } from '../../discovery/with-deadline.js'
import { codeOf, messageOf } from '../../support/thrown.js'
import { textOf } from '../adapter/answers.js'
import { HttpServers } from '../adapter/http-servers.js'
import { parseServerUrl } from '../adapter/options.js'
import { type NacosConnectionSettings, parseNacosAddress } from './options.js'

/** These two are as in Nacos's own client. */
const LIFETIME = 30_000
const FIRST_TRIES = 5
const PAUSE_BETWEEN_TRIES = 100
const MAX_SERVERS = 100

type Endpoint = { readonly server: HttpServers; readonly path: string }
type Settings = NacosConnectionSettings & { readonly namespace: string }

/** The servers of a cluster: those of `serverAddr`, or those that an address server names. */
export class ServerList {
  readonly #settings: Settings
  readonly #environment: Environment
  /** Each process starts somewhere else in the list, which spreads the clients over the cluster. */
  readonly #start: number
  readonly #endpoint: Endpoint | undefined
  #urls: readonly URL[]
  #askedAt: number | undefined
  #asking: Promise<void> | undefined

  constructor(settings: Settings, environment: Environment) {
    const { serverAddr = [], endpoint, contextPath, namespace } = settings
    this.#settings = settings
    this.#environment = environment
    this.#start = environment.random()
    this.#urls = this.#urlsOf(serverAddr)
    if (!endpoint) return
    const [address = '', query] = endpoint.split('?')
    const url = parseServerUrl(address, 8080) as URL
    const path = url.pathname === '/' ? `/${contextPath}/serverlist`.replace(/\/+/g, '/') : url.pathname
    const parameters = [namespace !== 'public' && new URLSearchParams({ namespace }), query].filter(Boolean).join('&')
    const server = new HttpServers(
      "Nacos's address server",
      [{ url: new URL(url.origin) }],
      settings,
      environment.clock,
    )
    this.#endpoint = { server, path: parameters ? `${path}?${parameters}` : path }
  }

  /** Only the first answer of an address server is waited for. */
  async current(): Promise<readonly URL[]> {
    const isFirst = this.#askedAt === undefined
    if (!this.#endpoint || (!isFirst && this.#environment.clock.now() - (this.#askedAt as number) < LIFETIME))
      return this.#urls
    this.#asking ??= this.#ask(this.#endpoint, this.#urls.length > 0 ? 1 : FIRST_TRIES).finally(() => {
      this.#asking = undefined
    })
    if (isFirst) await this.#asking
    return this.#urls
  }

  async close(): Promise<void> {
    await this.#endpoint?.server.close()
  }

  /** It rejects only if that leaves no server at all. */
  async #ask(endpoint: Endpoint, tries: number): Promise<void> {
    const { clock, log } = this.#environment
    const { server, path } = endpoint
    try {
      const lines = textOf("Nacos's address server", await server.request({ method: 'GET', path }))
        .split('\n')
        .map((line) => line.trim())
      const urls = this.#urlsOf(lines.filter((line) => /^[\w.:/[\]-]+$/.test(line)).slice(0, MAX_SERVERS))
      if (urls.length === 0) throw new Error("Nacos's address server names no server")
      this.#urls = urls
    } catch (error) {
      const isClosed = codeOf(error) === 'CLOSED'
      if (tries > 1 && !isClosed) return pause(clock, PAUSE_BETWEEN_TRIES).then(() => this.#ask(endpoint, tries - 1))
      if (this.#urls.length === 0) throw error
      if (!isClosed) log.warn(`keeping the known servers of Nacos: ${messageOf(error)}`, { err: error })
    }
    this.#askedAt = clock.now()
  }

  #urlsOf(addresses: readonly string[]): URL[] {
    const urls = addresses.flatMap((address) => parseNacosAddress(address) ?? [])
    for (const url of urls) if (url.pathname === '/') url.pathname = this.#settings.contextPath
    urls.push(...urls.splice(0, Math.floor(this.#start * urls.length)))
    return urls
  }
}

import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'
import type { TLSSocket } from 'node:tls'

const FACTS = [
  'remoteAddress',
  'remotePort',
  'remoteFamily',
  'localAddress',
  'localPort',
  'authorized',
  'authorizationError',
  'alpnProtocol',
  'servername',
] as const
const TLS_QUERIES = [
  'getPeerCertificate',
  'getPeerX509Certificate',
  'getCertificate',
  'getCipher',
  'getProtocol',
  'getEphemeralKeyInfo',
  'getSession',
  'isSessionReused',
] as const

/** What node:http and its clients ask of a `net.Socket`, for a stream that has no connection of its own. */
export abstract class VirtualSocket extends Duplex {
  readonly connecting = false
  readonly pending = false
  timeout: number | undefined
  readonly encrypted: true | undefined
  #timer: NodeJS.Timeout | undefined
  #connection: (Socket & Partial<Pick<TLSSocket, (typeof TLS_QUERIES)[number]>>) | undefined
  /** The listeners that have checked one connection of the call, and must check any later one too. */
  #checks: (() => void)[] | undefined

  constructor(isSecure: boolean) {
    super({ allowHalfOpen: false })
    this.encrypted = isSecure || undefined
    if (!isSecure) return
    for (const name of TLS_QUERIES)
      Reflect.set(this, name, (...args: unknown[]) => {
        const query = this.#connection?.[name]
        return query ? Reflect.apply(query, this.#connection, args) : null
      })
  }

  /** As a socket's, it measures silence, and only emits `timeout`. */
  setTimeout(milliseconds: number, onTimeout?: () => void): this {
    clearTimeout(this.#timer)
    this.timeout = milliseconds
    this.#timer = milliseconds > 0 ? setTimeout(() => this.emit('timeout'), milliseconds).unref() : undefined
    if (onTimeout && milliseconds > 0) this.once('timeout', onTimeout)
    else if (onTimeout) this.off('timeout', onTimeout)
    return this
  }

  destroySoon(): void {
    this.end(() => this.destroy())
  }

  address(): object {
    return this.#connection?.address?.() ?? {}
  }

  setNoDelay(): this {
    return this
  }

  setKeepAlive(): this {
    return this
  }

  ref(): this {
    return this
  }

  unref(): this {
    return this
  }

  /** Shows the addresses and the certificate of a real connection. A client that pins one checks it on `secureConnect`. */
  protected standFor(connection: Socket, isNew: boolean): void {
    this.#connection = connection
    for (const name of FACTS) Reflect.set(this, name, Reflect.get(connection, name))
    if (!isNew || !this.encrypted) return
    this.#checks ??= this.listeners('secureConnect') as (() => void)[]
    for (const check of this.#checks) if (!this.destroyed) check.call(this)
  }

  protected noteActivity(): void {
    this.#timer?.refresh()
  }
}

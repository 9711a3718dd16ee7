// Reads back what node:http has written. Node made these bytes itself, so they need no checks.

export interface RequestHead {
  readonly method: string
  readonly path: string
  /** Names and values in turn, without those that describe the connection. */
  readonly headers: string[]
  readonly upgrade: string | undefined
  readonly expectsContinue: boolean
}

const NO_BYTES = Buffer.alloc(0)
const OF_THE_CONNECTION = new Set(['connection', 'keep-alive', 'transfer-encoding', 'upgrade', 'expect'])
const FOR_A_PROXY = new Set(['proxy-authorization', 'proxy-connection'])
/** In the head of a request with AWS's Signature Version 4, or with an HTTP message signature. */
const SIGNED = /^signature(?:-input)?:|^authorization:.*SignedHeaders=|^\S+ \S*[?&]X-\w+-SignedHeaders=/im

/** Parses one request, in pieces of any size. */
export class RequestParser {
  head: RequestHead | undefined
  readonly #origin: string
  #state: 'head' | 'body' | 'chunk-size' | 'chunk' | 'chunk-end' | 'trailers' | 'done' = 'head'
  /** The start of a head or a line whose end has not come. */
  #unread: Buffer = NO_BYTES
  /** Of the body or the chunk. */
  #bytesLeft = 0

  /** `origin` is that of the service. */
  constructor(origin: string) {
    this.#origin = origin
  }

  get done(): boolean {
    return this.#state === 'done'
  }

  /** Adds the pieces of the body among `bytes` to `body`. Throws if the request has trailers. */
  parse(bytes: Buffer, body: Buffer[]): void {
    let rest = this.#unread.length === 0 ? bytes : Buffer.concat([this.#unread, bytes])
    while (rest.length > 0 && !this.done) {
      if (this.#state === 'body' || this.#state === 'chunk') {
        const piece = rest.subarray(0, this.#bytesLeft)
        body.push(piece)
        rest = rest.subarray(piece.length)
        this.#bytesLeft -= piece.length
        if (this.#bytesLeft === 0) this.#state = this.#state === 'body' ? 'done' : 'chunk-end'
        continue
      }
      const ending = this.#state === 'head' ? '\r\n\r\n' : '\r\n'
      const end = rest.indexOf(ending)
      if (end === -1) break
      this.#read(rest.toString('latin1', 0, end))
      rest = rest.subarray(end + ending.length)
    }
    this.#unread = this.done ? NO_BYTES : rest
  }

  #read(text: string): void {
    if (this.#state === 'head') this.#readHead(text)
    else if (this.#state === 'chunk-end') this.#state = 'chunk-size'
    else if (this.#state === 'chunk-size') {
      this.#bytesLeft = Number.parseInt(text, 16)
      this.#state = this.#bytesLeft > 0 ? 'chunk' : 'trailers'
    } else if (text === '') this.#state = 'done'
    else throw new TypeError('A request to a service cannot have trailers. Send them as headers.')
  }

  #readHead(text: string): void {
    const [requestLine = '', ...lines] = text.split('\r\n')
    const [method = '', target = ''] = requestLine.split(' ')
    // An agent that is set up for a proxy has put the whole URL there, and added the proxy's credentials.
    const path = target.toLowerCase().startsWith(`${this.#origin}/`) ? target.slice(this.#origin.length) : target
    const serviceIsProxy = !path.startsWith('/') && path !== '*'
    // A `Host` that only names the service gives way to the instance's address, unless it may be signed.
    const isDropped = (key: string, value: string) =>
      key === 'host'
        ? this.#origin.endsWith(`//${value.toLowerCase()}`) && !SIGNED.test(text)
        : FOR_A_PROXY.has(key) && !serviceIsProxy
    const headers: string[] = []
    const special: Record<string, string> = {}
    for (const line of lines) {
      const colon = line.indexOf(':')
      const name = line.slice(0, colon)
      const value = line.slice(colon + 2)
      const key = name.toLowerCase()
      if (key === 'content-length') this.#bytesLeft = Number(value)
      if (OF_THE_CONNECTION.has(key)) special[key] = value
      else if (!isDropped(key, value)) headers.push(name, value)
    }
    const { connection = '', upgrade, expect, 'transfer-encoding': encoding = '' } = special
    this.#state = /chunked/i.test(encoding) ? 'chunk-size' : this.#bytesLeft > 0 ? 'body' : 'done'
    this.head = {
      method,
      path,
      headers,
      upgrade: /upgrade/i.test(connection) ? upgrade : undefined,
      expectsContinue: expect !== undefined,
    }
  }
}

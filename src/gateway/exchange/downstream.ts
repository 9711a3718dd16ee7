import type { IncomingMessage, ServerResponse } from 'node:http'
import type { HeaderRecord } from '../../core/headers.js'
import { clientGone } from '../errors.js'

/** The client's side of one request. A forward makes another exchange, but shares this. */
export class Downstream {
  readonly incoming: IncomingMessage
  readonly outgoing: ServerResponse
  /** Whether it asks for a WebSocket. */
  readonly upgrading: boolean
  /** Set on whatever response is sent. */
  headers: HeaderRecord | undefined
  /** Whether the gateway's CORS rules speak for this response, in place of the service's. */
  corsHandled = false
  gone = false
  /** What is being fetched for it just now. */
  source: { cancel(reason: unknown): void } | undefined
  #controller: AbortController | undefined

  constructor(incoming: IncomingMessage, outgoing: ServerResponse, upgrading: boolean) {
    this.incoming = incoming
    this.outgoing = outgoing
    this.upgrading = upgrading
  }

  /** An IPv4 peer of a dual-stack listener is given as IPv4. */
  get address(): string {
    return withoutMapping(this.incoming.socket.remoteAddress)
  }

  get protocol(): 'http' | 'https' {
    return 'encrypted' in this.incoming.socket ? 'https' : 'http'
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.gone) this.#controller.abort(clientGone())
    return this.#controller.signal
  }

  leave(): void {
    const reason = clientGone()
    this.gone = true
    this.#controller?.abort(reason)
    this.source?.cancel(reason)
  }
}

export const withoutMapping = (address = '') => address.replace(/^::ffff:(?=\d+\.)/, '')

import { once } from 'node:events'
import { createServer, type Server } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { InstanceDescription } from '../../core/instance.js'

/** A real HTTP server on loopback that answers with its name. */
export class Backend {
  readonly name: string
  /** The share of requests that it answers with a 500. */
  failureRate = 0
  /** Whether it works on one request at a time, also on one whose caller has left. */
  hasOneWorker = false
  /** In milliseconds. */
  latency: number
  #freeAt = 0
  readonly #metadata: Record<string, string>
  readonly #server: Server
  #port = 0

  constructor(name: string, metadata: Record<string, string>, latency: number) {
    this.name = name
    this.latency = latency
    this.#metadata = metadata
    this.#server = createServer((_, response) => {
      const now = performance.now()
      this.#freeAt = Math.max(this.hasOneWorker ? this.#freeAt : 0, now) + this.latency
      response.statusCode = Math.random() < this.failureRate ? 500 : 200
      setTimeout(() => response.end(name), this.#freeAt - now).unref()
    })
  }

  get description(): InstanceDescription {
    return { instanceId: this.name, host: '127.0.0.1', port: this.#port, metadata: this.#metadata }
  }

  /** After a `kill`, it comes back on the same port. */
  async start(): Promise<void> {
    if (this.#server.listening) return
    await once(this.#server.listen(this.#port, '127.0.0.1'), 'listening')
    this.#port = (this.#server.address() as AddressInfo).port
  }

  /** As in a crash, requests in flight are cut off and new connections are refused. */
  kill(): void {
    this.#server.close()
    this.#server.closeAllConnections()
  }
}

export function createFleet() {
  return {
    east1: new Backend('east-1', { zone: 'east', version: 'v1' }, 2),
    east2: new Backend('east-2', { zone: 'east', version: 'v1' }, 3),
    east3: new Backend('east-3', { zone: 'east', version: 'v1' }, 2),
    west1: new Backend('west-1', { zone: 'west', version: 'v1' }, 8),
    west2: new Backend('west-2', { zone: 'west', version: 'v1' }, 9),
    canary: new Backend('canary', { zone: 'east', version: 'v2' }, 2),
  }
}

export type Fleet = ReturnType<typeof createFleet>

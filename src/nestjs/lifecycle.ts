import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { AbstractHttpAdapter } from '@nestjs/core'
import { EvenkeelError } from '../core/errors.js'
import type { RegistrationHandle } from '../core/registry.js'
import { gracefulShutdown } from '../discovery/shutdown/graceful-shutdown.js'
import { watchSessions } from '../discovery/shutdown/servers.js'
import { internalsOf } from '../http/internals.js'
import type { ModuleParts } from './options.js'

type Listening = (error?: unknown) => void

interface Fastify {
  addHook(
    name: 'onRequest',
    hook: (request: { raw: IncomingMessage }, reply: { raw: ServerResponse }, done: () => void) => void,
  ): void
}

/** The application's server, from its first request to its last. */
export class ServerLifecycle {
  readonly #parts: ModuleParts
  readonly #adapter: AbstractHttpAdapter
  #registration: Promise<RegistrationHandle | undefined> | undefined
  #stopping: Promise<void> | undefined
  #listened = false

  constructor(parts: ModuleParts, adapter: AbstractHttpAdapter) {
    this.#parts = parts
    this.#adapter = adapter
    this.#keepMarks()
    this.#registerOnListen()
  }

  /** Deregisters, serves on while callers notice, and lets the requests in flight finish. */
  stop(): Promise<void> {
    this.#stopping ??= this.#stop()
    return this.#stopping
  }

  async #stop(): Promise<void> {
    if (!this.#listened) return
    const { lb, shutdown } = this.#parts
    const { logger, clock } = internalsOf(lb).engine.settings
    const handle = await this.#registration?.catch(() => undefined)
    const server: Server = this.#adapter.getHttpServer()
    const registrations = handle ? [handle] : []
    await gracefulShutdown({ server, registrations, wait: handle ? undefined : 0, ...shutdown, logger, clock })
  }

  #keepMarks(): void {
    const { middleware } = this.#parts
    if (this.#adapter.getType() !== 'fastify') return void this.#adapter.use(middleware)
    this.#adapter
      .getInstance<Fastify>()
      .addHook('onRequest', (request, reply, done) => middleware(request.raw, reply.raw, done))
  }

  /**
   * Nest has no hook for this. The server's own event would not do: `app.listen()` could not wait for the registry or
   * fail with it, and a test that borrows the server, as supertest does, would register too.
   */
  #registerOnListen(): void {
    const adapter = this.#adapter
    const listen = adapter.listen.bind(adapter) as (...args: unknown[]) => unknown
    adapter.listen = (...args: unknown[]) => {
      const done = args.pop() as Listening
      return listen(...args, (error: unknown) => {
        if (error) return done(error)
        this.#listened = true
        watchSessions(adapter.getHttpServer())
        this.#registration = this.#register()
        // A server that nobody can find must not keep the process alive.
        const fail = (failure: unknown) => this.stop().finally(() => done(failure))
        this.#registration.then(() => done(), fail)
      })
    }
  }

  async #register(): Promise<RegistrationHandle | undefined> {
    const { register } = this.#parts
    const { port } = this.#adapter.getHttpServer().address() as Partial<AddressInfo>
    if (register && port === undefined)
      throw new EvenkeelError('REGISTRATION_FAILED', 'The application listens on no port, so it cannot be registered.')
    return register?.({ port: port as number })
  }
}

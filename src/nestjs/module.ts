import { Dependencies, type DynamicModule, type InjectionToken, Module } from '@nestjs/common'
import { HttpAdapterHost, ModulesContainer } from '@nestjs/core'
import { LoadBalancerClient } from './injectables.js'
import { ServerLifecycle } from './lifecycle.js'
import { type EvenkeelAsyncOptions, type EvenkeelModuleOptions, type ModuleParts, partsOf } from './options.js'

const PARTS = Symbol('evenkeel.parts')

/** Gives the whole application a `LoadBalancerClient`, keeps marks, registers it and shuts it down in order. */
export class EvenkeelModule {
  readonly #parts: ModuleParts

  /** For Nest alone. */
  constructor(parts: unknown) {
    this.#parts = parts as ModuleParts
  }

  static forRoot(options: EvenkeelModuleOptions): DynamicModule {
    return EvenkeelModule.forRootAsync({ useFactory: () => options })
  }

  static forRootAsync({ imports = [], inject, useFactory }: EvenkeelAsyncOptions): DynamicModule {
    return {
      module: EvenkeelModule,
      global: true,
      imports: [...(imports as DynamicModule[]), EvenkeelServerModule],
      providers: [
        {
          provide: PARTS,
          inject: inject as InjectionToken[],
          useFactory: async (...injected) => partsOf(await useFactory(...(injected as never[]))),
        },
        { provide: LoadBalancerClient, inject: [PARTS], useFactory: ({ lb }: ModuleParts) => lb },
      ],
      exports: [PARTS, LoadBalancerClient],
    }
  }

  /** A global module is shut down last, so others can call services until they are done. */
  protected onApplicationShutdown(): Promise<void> {
    return this.#parts.close()
  }
}

/** The part that must be shut down first: the server still needs every provider while it drains. */
class EvenkeelServerModule {
  readonly #parts: ModuleParts
  readonly #host: HttpAdapterHost
  #lifecycle: ServerLifecycle | undefined

  constructor(parts: ModuleParts, host: HttpAdapterHost, modules: ModulesContainer) {
    this.#parts = parts
    this.#host = host
    // Nest destroys modules by their distance from the root, the nearest first.
    for (const module of modules.values()) if (module.metatype === EvenkeelServerModule) module.distance = -1
  }

  /** Nest calls it only in an application that has an HTTP server, before it mounts any module's middleware. */
  configure(): void {
    this.#lifecycle = new ServerLifecycle(this.#parts, this.#host.httpAdapter)
  }

  async onModuleDestroy(): Promise<void> {
    await this.#lifecycle?.stop()
  }
}

Dependencies(PARTS)(EvenkeelModule)
Dependencies(PARTS, HttpAdapterHost, ModulesContainer)(EvenkeelServerModule)
Module({})(EvenkeelModule)
Module({})(EvenkeelServerModule)

import * as v from 'valibot'
import { ConfigError, parseOptions } from '../core/parse-options.js'
import type { Registration, RegistrationHandle, ServiceRegistry } from '../core/registry.js'
import { internalsOf } from '../http/internals.js'
import type { MiddlewareOptions } from '../http/middleware.js'
import { createLoadBalancer, type LoadBalancer } from '../load-balancer.js'
import type { LoadBalancerOptions } from '../options/options.js'
import { duration, isRecord, section } from '../support/schema.js'
import type { Duration } from '../support/time/duration.js'

type Register = (listening: { readonly port: number }) => Promise<RegistrationHandle | undefined>

interface NestOptions extends MiddlewareOptions {
  /** Registers the application once it listens. The port is the server's and the registry is `discovery`, unless given. */
  readonly register?:
    | (Omit<Registration, 'port'> & { readonly port?: number; readonly registry?: ServiceRegistry })
    | Register
  /** As for `gracefulShutdown`. */
  readonly shutdown?: { readonly wait?: Duration; readonly timeout?: Duration }
}

interface MadeBalancer {
  readonly lb: LoadBalancer
  /** Default: that of `lb`. */
  readonly close?: (() => Promise<void>) | undefined
}

/** The options of a balancer, or one that is already made. The module closes it either way. */
export type EvenkeelModuleOptions = NestOptions & (LoadBalancerOptions | MadeBalancer)

export interface EvenkeelAsyncOptions {
  /** Modules, as in `@Module()`. */
  readonly imports?: readonly object[]
  /** The tokens of the factory's arguments. */
  readonly inject?: readonly (string | symbol | object)[]
  useFactory(...injected: never[]): EvenkeelModuleOptions | Promise<EvenkeelModuleOptions>
}

/** What the module works with, once the options are checked. */
export interface ModuleParts {
  readonly lb: LoadBalancer
  readonly middleware: ReturnType<LoadBalancer['middleware']>
  readonly register: Register | undefined
  readonly shutdown: NonNullable<NestOptions['shutdown']>
  close(): Promise<void>
}

const ownSchema = section({
  shutdown: section({ wait: duration, timeout: duration }),
  register: v.custom(
    (value) => typeof value === 'function' || isRecord(value),
    'must be an object, such as { serviceId, port }, or a function',
  ),
})

/** Throws `INVALID_CONFIG`. */
export function partsOf(options: EvenkeelModuleOptions): ModuleParts {
  if (!options)
    throw new ConfigError('module options', [
      { path: [], message: 'must be an object, such as { discovery, services }' },
    ])
  const { register, shutdown = {}, trust, ...rest } = options
  parseOptions(ownSchema, { register, shutdown }, 'module options')
  const { lb, close = lb.close } = 'lb' in rest ? checkMade(rest) : { lb: createLoadBalancer(rest), close: undefined }
  return { lb, middleware: lb.middleware({ trust }), register: register && toRegister(register, lb), shutdown, close }
}

function checkMade(given: MadeBalancer): MadeBalancer {
  const strays = Object.keys(given).filter((key) => key !== 'lb' && key !== 'close')
  const issues = strays.map((key) => ({ path: [key], message: 'cannot be given beside `lb`, which has its options' }))
  if (issues.length > 0) throw new ConfigError('module options', issues)
  return given
}

function toRegister(given: NonNullable<NestOptions['register']>, lb: LoadBalancer): Register {
  if (typeof given === 'function') return given
  const { registry = internalsOf(lb).engine.settings.discovery as Partial<ServiceRegistry>, ...registration } = given
  const register = registry.register?.bind(registry)
  if (register) return ({ port }) => register({ ...registration, port: registration.port ?? port })
  const message = 'is needed, as `discovery` is no registry. Give one, such as consulDiscovery()'
  throw new ConfigError('module options', [{ path: ['register', 'registry'], message }])
}

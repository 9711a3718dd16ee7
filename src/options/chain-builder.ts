import * as v from 'valibot'
import type { DiscoveryClient } from '../core/discovery.js'
import { ConfigError, parseOptions } from '../core/parse-options.js'
import type { ServiceInstanceListSupplier as Supplier, SupplierDecorator } from '../core/supplier.js'
import { discoveryClientSchema } from '../discovery/composite.js'
import { type CacheSettings, cacheSchema } from '../discovery/instance-cache.js'
import { callback } from '../support/schema.js'
import { overlay } from './layers.js'
import { type ServiceOptions, type ServiceSettings, type StageName, serviceOptionsSchema } from './options.js'

/** The value of an option that is on. */
type On<Option> = Exclude<Option, false | undefined>
type Locality = On<ServiceOptions['locality']>

/**
 * Each call adds a stage after those before it. A stage takes what its option takes, and lays that over the option.
 * With no argument it uses the option as it is.
 */
export interface ServiceInstanceListSupplierBuilder {
  /** Where the instances come from. Default: the balancer's `discovery`. */
  withDiscoveryClient(source?: DiscoveryClient): this
  /** The list is always cached. This sets for how long. */
  withCaching(options?: v.InferInput<typeof cacheSchema>): this
  withCanary(options?: On<ServiceOptions['canary']>): this
  withHints(options?: On<ServiceOptions['hint']>): this
  withReactiveApiVersioning(options?: On<ServiceOptions['apiVersion']>): this
  /** Breakers and shares, and with an argument or the `healthCheck` option also active checks. */
  withHealthChecks(options?: On<ServiceOptions['healthCheck']>): this
  withBulkhead(options?: On<ServiceOptions['bulkhead']>): this
  withRetryAwareness(options?: On<ServiceOptions['retry']>): this
  withZonePreference(zone?: string | Omit<Locality, 'subnet'>): this
  withSameSubnetPreference(options?: On<Locality['subnet']>): this
  withSubset(options?: On<ServiceOptions['subset']>): this
  withSlowStart(options?: On<ServiceOptions['slowStart']>): this
  withRequestBasedStickySession(options?: On<ServiceOptions['sticky']>): this
  withSameInstancePreference(): this
  /** A supplier of your own. It may leave out `changes`. */
  with(
    decorator: (
      ...args: Parameters<SupplierDecorator>
    ) => Omit<Supplier, 'changes'> & Partial<Pick<Supplier, 'changes'>>,
  ): this
  /** The value for the `suppliers` option. */
  build(): { chain: (StageName | SupplierDecorator)[] }
}

/** What the calls of a builder were given. */
interface Given {
  readonly settings?: ServiceSettings
  readonly discovery?: DiscoveryClient | undefined
  readonly cache?: CacheSettings
}

/** Shared by the `import` and `require` copies of the package. */
const GIVEN = Symbol.for('evenkeel.given.1')

/** The arguments travel as steps that change no list, so they stay with a chain that is copied or extended. */
const stepWith = (given: Given): SupplierDecorator =>
  Object.assign((delegate: Supplier) => delegate, { [GIVEN]: given })

export const givenBy = (step: StageName | SupplierDecorator) => (step as { [GIVEN]?: Given })[GIVEN]

function allGivenIn({ suppliers = [] }: ServiceSettings): Given[] {
  return (Array.isArray(suppliers) ? suppliers : suppliers.chain).flatMap((step) => givenBy(step) ?? [])
}

/** One layer of options, with those that its chain's stages were given on top. */
export function withChainOptions(layer: ServiceSettings): ServiceSettings {
  return allGivenIn(layer).reduce((merged, { settings }) => overlay(merged, settings), layer)
}

export const ownDiscoveryOf = (settings: ServiceSettings) =>
  allGivenIn(settings).findLast((given) => given.discovery)?.discovery

export const cacheSettingsOf = (settings: ServiceSettings) =>
  allGivenIn(settings).findLast((given) => given.cache)?.cache

function builder(): ServiceInstanceListSupplierBuilder {
  const chain: (StageName | SupplierDecorator)[] = []
  const called = new Set<string>()

  /** A service has one value of each option, so a second call could only undo the first. */
  const add = (method: string, given: (subject: string) => Given, stage?: StageName) => {
    if (called.has(method))
      throw new ConfigError('supplier chain', [{ path: [], message: `${method}() is called twice` }])
    chain.push(stepWith(given(`options of ${method}()`)), ...(stage ? [stage] : []))
    called.add(method)
    return self
  }
  const stage = (method: string, name: StageName, options: ServiceOptions) =>
    add(method, (subject) => ({ settings: parseOptions(serviceOptionsSchema, options, subject) }), name)

  const self: ServiceInstanceListSupplierBuilder = {
    withDiscoveryClient: (source) =>
      add('withDiscoveryClient', (subject) => ({
        discovery: parseOptions(v.optional(discoveryClientSchema), source, subject),
      })),
    withCaching: (options = {}) =>
      add('withCaching', (subject) => ({ cache: parseOptions(cacheSchema, options, subject) })),
    withCanary: (canary) => stage('withCanary', 'canary', { canary }),
    withHints: (hint = true) => stage('withHints', 'hint', { hint }),
    withReactiveApiVersioning: (apiVersion) => stage('withReactiveApiVersioning', 'api-version', { apiVersion }),
    withHealthChecks: (healthCheck) => stage('withHealthChecks', 'health', { healthCheck }),
    withBulkhead: (bulkhead) => stage('withBulkhead', 'capacity', { bulkhead }),
    withRetryAwareness: (retry) => stage('withRetryAwareness', 'retry-aware', { retry }),
    withZonePreference: (zone) =>
      stage('withZonePreference', 'zone', { locality: typeof zone === 'string' ? { zone } : zone }),
    withSameSubnetPreference: (subnet = true) => stage('withSameSubnetPreference', 'subnet', { locality: { subnet } }),
    withSubset: (subset = true) => stage('withSubset', 'subset', { subset }),
    withSlowStart: (slowStart = true) => stage('withSlowStart', 'slow-start', { slowStart }),
    withRequestBasedStickySession: (sticky = true) => stage('withRequestBasedStickySession', 'sticky', { sticky }),
    withSameInstancePreference: () => stage('withSameInstancePreference', 'same-instance', { sameInstance: true }),
    with(decorator) {
      chain.push(parseOptions(callback<SupplierDecorator>(), decorator, 'argument of with()'))
      return self
    },
    build: () => ({ chain: [...chain] }),
  }
  return self
}

export type ServiceInstanceListSupplier = Supplier
export const ServiceInstanceListSupplier: { readonly builder: () => ServiceInstanceListSupplierBuilder } =
  Object.freeze({ builder })

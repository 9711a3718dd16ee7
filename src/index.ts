export {
  consistentHash,
  leastRequest,
  peakEwma,
  random,
  roundRobin,
  weighted,
  weightedRandom,
} from './context/built-in-strategies.js'
export {
  apiVersionSupplier,
  canarySupplier,
  capacitySupplier,
  healthSupplier,
  hintSupplier,
  retryAwareSupplier,
  sameInstanceSupplier,
  slowStartSupplier,
  stickySupplier,
  subnetSupplier,
  subsetSupplier,
  zoneSupplier,
} from './context/built-in-suppliers.js'
export type { InstanceLoad, ReactorLoadBalancer, StrategyContext, StrategyFactory } from './core/balancer.js'
export type { DiscoveryClient, WatchContext } from './core/discovery.js'
export { type ErrorCode, EvenkeelError } from './core/errors.js'
export type { LoadBalancerEvent } from './core/events.js'
export type { AttemptChosen, AttemptComplete, AttemptStart, LifecycleHooks, RequestTransformer } from './core/hooks.js'
export { createInstance, type InstanceDescription, type ServiceInstance } from './core/instance.js'
export type { Logger } from './core/logger.js'
export type { Registration, RegistrationChange, RegistrationHandle, ServiceRegistry } from './core/registry.js'
export type { LoadBalancerRequest } from './core/request.js'
export type { SupplierDecorator } from './core/supplier.js'
export { compositeDiscovery } from './discovery/composite.js'
export { pollingDiscovery } from './discovery/polling.js'
export {
  type GracefulShutdownOptions,
  gracefulShutdown,
  type ShutdownResult,
} from './discovery/shutdown/graceful-shutdown.js'
export type { SnapshotOptions } from './discovery/snapshot/options.js'
export { snapshotDiscovery } from './discovery/snapshot/snapshot-discovery.js'
export { type StaticDiscovery, staticDiscovery } from './discovery/static.js'
export type { ExecuteAttempt } from './engine/execute.js'
export type { Explanation } from './engine/explain.js'
export type { NamedContext } from './engine/named-context.js'
export type { InstanceSnapshot, ServiceSnapshot, Snapshot } from './engine/snapshot.js'
export type { BalancedRequestInit } from './http/request/service-request.js'
export { type ChooseOptions, createLoadBalancer, type ExecuteOptions, type LoadBalancer } from './load-balancer.js'
export { ServiceInstanceListSupplier } from './options/chain-builder.js'
export type { CallOptions, LoadBalancerOptions, ServiceOptions } from './options/options.js'
export type { OptionsSource, OptionsUpdate } from './options/updates.js'
export type { Registry } from './registries/adapter/registry.js'
export { filterSupplier } from './suppliers/filter.js'
export type { Clock } from './support/time/clock.js'
export type { Duration } from './support/time/duration.js'

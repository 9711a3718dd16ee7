import * as v from 'valibot'
import { consistentHashSchema } from '../balancers/consistent-hash.js'
import { STRATEGY_NAMES } from '../balancers/strategies.js'
import type { StrategyFactory } from '../core/balancer.js'
import type { LifecycleHooks, RequestTransformer } from '../core/hooks.js'
import { loggerSchema } from '../core/logger.js'
import type { LoadBalancerRequest } from '../core/request.js'
import type { SupplierDecorator } from '../core/supplier.js'
import { discoveryClientSchema } from '../discovery/composite.js'
import { circuitBreakerSchema } from '../resilience/breaker/circuit-breaker.js'
import { bulkheadSchema } from '../resilience/bulkhead/bulkhead.js'
import { healthCheckSchema } from '../resilience/health-check.js'
import { hedgeSchema } from '../resilience/hedging/policy.js'
import { retrySchema } from '../resilience/retry/policy.js'
import { apiVersionSchema } from '../suppliers/api-version.js'
import { canarySchema } from '../suppliers/canary-options.js'
import { hintSchema } from '../suppliers/hint.js'
import { spilloverSchema } from '../suppliers/preference.js'
import { slowStartSchema } from '../suppliers/slow-start.js'
import { stickySchema } from '../suppliers/sticky.js'
import { subnetSchema } from '../suppliers/subnet.js'
import { subsetSchema } from '../suppliers/subset.js'
import { levelSchema } from '../suppliers/zone.js'
import { tlsSchema } from '../support/net/tls.js'
import { pathPatternSchema } from '../support/patterns/path-matcher.js'
import {
  callback,
  dictionary,
  feature,
  flag,
  headerName,
  httpStatus,
  implementing,
  isRecord,
  list,
  oneOf,
  oneOrMany,
  orOff,
  positiveDuration,
  scalarText,
  section,
  strict,
  text,
  wholeNumber,
} from '../support/schema.js'
import { quote } from '../support/text/quote.js'
import type { Clock, Random } from '../support/time/clock.js'

export const LANE_STAGES = ['canary', 'hint', 'api-version'] as const
export const LATER_STAGES = [
  'health',
  'capacity',
  'retry-aware',
  'zone',
  'subnet',
  'subset',
  'slow-start',
  'sticky',
  'same-instance',
] as const
export const STAGE_NAMES = [...LANE_STAGES, ...LATER_STAGES] as const
export type StageName = (typeof STAGE_NAMES)[number]

/** Stands in for a call that ended in an error. Returning `undefined` lets the error through. */
export type Fallback = (error: Error & { readonly code?: string }, request: LoadBalancerRequest) => unknown

const timeoutSchema = section({
  /** To open a connection. Default 3s. */
  connect: orOff(positiveDuration),
  /** From the choice of an instance, or the last byte uploaded, to the response headers. Default 30s. */
  attempt: orOff(positiveDuration),
  /** From the start of the call to the response headers, over all attempts and waits. Default: off. */
  total: orOff(positiveDuration),
  /** The longest silence inside a response body. Default 5m. */
  idle: orOff(positiveDuration),
  /** For the first list of instances. Default 5s. */
  discovery: positiveDuration,
})

const localitySchema = section({
  /** Overrides the top-level `zone`. */
  zone: orOff(scalarText),
  /** Default `zone`. */
  metadataKey: text,
  /** Wider places to prefer once the zone has no instance, nearest first. */
  levels: list(levelSchema),
  subnet: feature(subnetSchema),
  /** On by default. */
  spillover: feature(spilloverSchema),
})

const HOOK_NAMES = ['onStart', 'onChosen', 'onComplete'] as const
const hookFunctions = section(Object.fromEntries(HOOK_NAMES.map((name) => [name, callback()])))
// A class instance has other members, and needs its own `this`.
const hookInstance = v.custom(
  (value) =>
    isRecord(value) && Object.getPrototypeOf(value) !== Object.prototype && HOOK_NAMES.some((name) => name in value),
)
const hooksSchema = v.union(
  [hookInstance, hookFunctions],
  'must be { onStart, onChosen, onComplete }',
) as v.GenericSchema<LifecycleHooks>

const decorator = callback<SupplierDecorator>()
/** Without this, each method of a builder would be reported as an unknown key. */
const unbuilt = v.pipe(
  v.custom<object>((value) => isRecord(value) && typeof value.build === 'function'),
  v.check(() => false, 'is a builder: call its build()'),
) as unknown as v.GenericSchema<never>

export const serviceOptionsSchema = section({
  /** Default `round-robin`. */
  strategy: v.union(
    [oneOf(STRATEGY_NAMES), callback<StrategyFactory>()],
    (issue) => `${issue.issues?.[0].message}, or a function`,
  ),
  consistentHash: consistentHashSchema,
  timeout: orOff(timeoutSchema),
  /** On by default. */
  retry: feature(retrySchema),
  /** On by default. */
  circuitBreaker: feature(circuitBreakerSchema),
  /** Path patterns that name the routes of breakers and metrics, such as `/users/{name}`. */
  routes: list(pathPatternSchema),
  healthCheck: feature(healthCheckSchema),
  hedge: feature(hedgeSchema),
  slowStart: feature(slowStartSchema),
  bulkhead: orOff(bulkheadSchema),
  /** A function, or a fixed HTTP response. */
  fallback: v.union(
    [
      v.literal(false),
      callback<Fallback>(),
      section({
        status: v.pipe(httpStatus, v.minValue(200, 'must be 200 or above')),
        headers: dictionary(scalarText),
        body: v.string('must be text'),
      }),
    ],
    'must be a function, { status, headers, body } or false',
  ),
  canary: orOff(canarySchema),
  hint: feature(hintSchema),
  apiVersion: orOff(apiVersionSchema),
  locality: orOff(localitySchema),
  subset: feature(subsetSchema),
  sticky: feature(stickySchema),
  sameInstance: flag,
  /** A list goes between the lanes and health. `{ chain }` replaces the whole chain. */
  suppliers: v.union(
    [
      unbuilt,
      list(decorator),
      strict({
        chain: list(v.union([oneOf(STAGE_NAMES), decorator], (issue) => `${issue.issues?.[0].message}, or a function`)),
      }),
    ],
    'must be a list of functions or { chain: [...] }',
  ),
  /** `h2` is HTTP/2: by ALPN over TLS, and with prior knowledge otherwise. Default `http/1.1`. */
  protocol: oneOf(['http/1.1', 'h2']),
  /** To one instance. Default: no limit. */
  maxConnections: orOff(wholeNumber(1)),
  connection: section({
    /** An older connection takes no further request. Default: 1m for a host name, and no limit for an IP address. */
    maxAge: orOff(positiveDuration),
    /** An unused connection is closed after this long. Default: what the server announces, or else 4s; 30s for h2. */
    maxIdleTime: positiveDuration,
    /** The bytes that the headers of a response may have. Default: Node's limit, 16 KiB. */
    maxHeaderSize: wholeNumber(1),
  }),
  tls: orOff(tlsSchema),
  /** Send the service's name as `Host`, as a request that is signed over it needs. Default: the instance's address. */
  preserveHost: flag,
  hooks: oneOrMany(hooksSchema),
  transformers: oneOrMany(callback<RequestTransformer>()),
})

/** Overrides for one call. */
export const callOptionsSchema = section({
  timeout: orOff(timeoutSchema),
  retry: feature(retrySchema),
  hedge: feature(hedgeSchema),
  /** Whether the call may be sent twice, whatever `retry.methods` and `retry.paths` say. */
  idempotent: flag,
  /** The key for `consistent-hash`. */
  hashKey: scalarText,
  /** Names the call for breakers, metrics and spans. */
  route: text,
})

const servicesSchema = v.pipe(
  dictionary(serviceOptionsSchema),
  v.rawCheck(({ dataset: { value }, addIssue }) => {
    const seen = new Set<string>()
    for (const name of isRecord(value) ? Object.keys(value) : []) {
      if (seen.has(name.toLowerCase())) addIssue({ message: `lists ${quote(name)} twice; names ignore case` })
      seen.add(name.toLowerCase())
    }
  }),
)

export const optionsSchema = strict({
  discovery: discoveryClientSchema,
  ...section({
    /** Where this process runs. Instances of the same zone are preferred. */
    zone: scalarText,
    defaults: serviceOptionsSchema,
    services: servicesSchema,
    /** Host names that look like services but are ordinary hosts. */
    passthrough: list(text),
    /** Headers that travel from an incoming request to the services it calls, besides those that lane rules read. */
    propagate: list(headerName),
    /** The time that is left travels along a call chain, and work ends with its caller. Default false. */
    deadlines: flag,
    limits: section({
      /** Services that are watched at once. Default 1000. */
      maxServices: wholeNumber(1),
      /** A service that nothing has used for this long is released. Default 10m. */
      idleTimeout: positiveDuration,
    }),
    /** Settings of typed clients, by name. `evenkeel/client` reads and checks them. */
    clients: dictionary(v.unknown()),
    /** `evenkeel/gateway` reads and checks it. */
    gateway: dictionary(v.unknown()),
    logger: loggerSchema,
    clock: implementing<Clock>('a clock', 'now', 'after', 'background'),
    random: callback<Random>(),
  }).entries,
})

export type LoadBalancerOptions = v.InferInput<typeof optionsSchema>
export type ServiceOptions = v.InferInput<typeof serviceOptionsSchema>
export type CallOptions = v.InferInput<typeof callOptionsSchema>

/** Options once they are checked: durations are milliseconds, and header names are in lower case. */
export type Settings = v.InferOutput<typeof optionsSchema>
export type ServiceSettings = v.InferOutput<typeof serviceOptionsSchema>
export type ConnectionSettings = NonNullable<ServiceSettings['connection']>

import * as v from 'valibot'
import {
  duration,
  headerName,
  isRecord,
  numberBetween,
  positiveDuration,
  scalarText,
  text,
} from '../../support/schema.js'
import { wholeRegex } from '../text/java-regex.js'
import type { FilterDefinition, PredicateDefinition, RouteDefinition } from '../types.js'
import { corsSchema } from './cors.js'
import { adminSchema, redisSchema, serverSchema } from './listener.js'
import {
  commaList,
  dataSize,
  definitions,
  flagOr,
  group,
  groupWithSwitches,
  ignored,
  lenient,
  looseDictionary,
  looseFlag,
  looseInteger,
  looseName,
  looseNumber,
  looseStatus,
  orFalse,
  relaxed,
  respell,
  unsupported,
  untyped,
} from './relaxed.js'
import { securitySchema } from './security.js'

const optionalText = v.optional(scalarText)
const on = flagOr(true)

/** A duration. Zero or less, as in Spring, means no limit. */
export const timeoutSchema = v.union(
  [
    v.pipe(
      scalarText,
      v.regex(/^(0|-\d+)[a-z]*$/, 'must be a duration such as 500 or "5s", or -1 for none'),
      v.transform(() => false as const),
    ),
    positiveDuration,
  ],
  'must be a duration such as 500 or "5s", or -1 for none',
)

export const secureHeaderEntries = {
  xssProtectionHeader: optionalText,
  strictTransportSecurity: optionalText,
  frameOptions: optionalText,
  contentTypeOptions: optionalText,
  referrerPolicy: optionalText,
  contentSecurityPolicy: optionalText,
  downloadOptions: optionalText,
  permittedCrossDomainPolicies: optionalText,
  permissionsPolicy: optionalText,
  enable: v.optional(commaList(headerName)),
  disable: v.optional(commaList(headerName)),
}

/** What tunes a CircuitBreaker filter, in its arguments or under its name in `circuitBreakers`. */
export const breakerEntries = {
  timeout: v.optional(orFalse(positiveDuration)),
  consecutiveFailures: v.optional(orFalse(looseInteger(1))),
  failureRate: v.optional(looseNumber(numberBetween(0.01, 1))),
  window: v.optional(looseInteger(1, 10_000)),
  minimumCalls: v.optional(looseInteger(1, 10_000)),
  ejectionTime: v.optional(positiveDuration),
  maxEjectionTime: v.optional(positiveDuration),
  trials: v.optional(looseInteger(1, 1000)),
}

const basePath = v.pipe(
  v.string('must be a path such as "/api"'),
  v.regex(/^[\w.~/-]*$/, 'must be a path such as "/api"'),
  v.transform((path) => `/${path}`.replace(/\/+/g, '/').replace(/\/$/, '')),
)

const entries = {
  /** With `false`, no route is served. */
  enabled: untyped(on),
  /** Only paths below it are served, and the patterns of Path and CORS start there. */
  basePath: v.optional(basePath, ''),
  /** Schemes of your own that mean `lb`, such as `grayLb`. */
  balancedSchemes: v.optional(commaList(text), []),
  /** By the filter's name. `default` is for all others. */
  circuitBreakers: looseDictionary(relaxed(breakerEntries)),
  routes: definitions<RouteDefinition>(),
  defaultFilters: definitions<FilterDefinition>(),
  failOnRouteDefinitionError: on,
  server: v.optional(serverSchema, {}),
  /** Off unless given. */
  admin: v.optional(adminSchema),
  redis: v.optional(redisSchema),
  /** Once it is given, every route needs a caller who is known. */
  security: securitySchema,
  /** Matches the whole address of a peer whose forwarding headers are believed. */
  trustedProxies: v.optional(wholeRegex),
  /** Whether a client may choose its own lane. Trusted proxies always may. */
  trustMarks: on,
  /** How often the locator and Redis are asked for routes. */
  refreshInterval: v.optional(positiveDuration, '10s'),
  path: group({
    /** Whether `//` becomes `/`, for routes and services alike. */
    mergeSlashes: on,
    /** Whether Path, RewritePath and CORS patterns match in any letter case, as some services do. */
    ignoreCase: flagOr(false),
  }),
  /** Lines go to standard output unless there is a `file`. */
  accessLog: v.optional(
    v.union([looseFlag, relaxed({ enabled: on, file: v.optional(text) })], 'must be true, false or { file }'),
    false,
  ),
  /** Whether `x-request-id` is taken or made, and passed both ways. Default: if the access log is on. */
  requestId: v.optional(looseFlag),
  limits: group({
    maxConnections: v.optional(looseInteger(1), 10_000),
    /** On one HTTP/2 connection at a time. */
    maxStreams: v.optional(looseInteger(1, 2 ** 31 - 1), 100),
    /** Of all the bodies that are held whole at one time. */
    maxBufferedTotal: v.optional(dataSize, '128MB'),
    maxBufferedBody: v.optional(dataSize, '10MB'),
    headersTimeout: v.optional(positiveDuration, '20s'),
    /** The longest that a client may send nothing of its body, or take nothing of the response. */
    clientTimeout: v.optional(positiveDuration, '60s'),
    keepAliveTimeout: v.optional(positiveDuration, '75s'),
    /** How long it goes on serving, while not ready, before it stops listening. */
    shutdownDelay: v.optional(duration, 0),
    shutdownGrace: v.optional(positiveDuration, '30s'),
  }),
  httpclient: group({
    connectTimeout: v.optional(timeoutSchema),
    responseTimeout: v.optional(timeoutSchema),
    ssl: unsupported("set tls in the balancer's defaults, or for one service"),
    proxy: unsupported('the gateway connects to services directly'),
    pool: untyped(
      v.optional(lenient({ maxIdleTime: v.optional(timeoutSchema), maxLifeTime: v.optional(timeoutSchema) }), {}),
    ),
    wiretap: ignored,
    compression: ignored,
    websocket: ignored,
    maxHeaderSize: untyped(v.optional(dataSize)),
    maxInitialLineLength: ignored,
  }),
  loadbalancer: group({ use404: flagOr(false) }),
  forwarded: group({ enabled: on, by: group({ enabled: flagOr(false) }) }),
  xForwarded: group({
    enabled: on,
    forEnabled: on,
    hostEnabled: on,
    portEnabled: on,
    protoEnabled: on,
    prefixEnabled: on,
    forAppend: on,
    hostAppend: on,
    portAppend: on,
    protoAppend: on,
    prefixAppend: on,
    order: ignored,
  }),
  globalcors: group({
    corsConfigurations: looseDictionary(corsSchema),
    addToSimpleUrlHandlerMapping: flagOr(false),
  }),
  /** The origins that may open a WebSocket. Default: any. */
  websocket: v.optional(corsSchema),
  predicate: groupWithSwitches({ host: group({ includePort: on, enabled: ignored }) }),
  version: group({
    headerName: v.optional(headerName),
    requestParamName: v.optional(text),
    pathSegment: v.optional(looseInteger(0)),
    mediaType: v.optional(text),
    mediaTypeParamName: v.optional(text, 'version'),
    defaultVersion: optionalText,
    required: flagOr(false),
    supportedVersions: v.optional(commaList(scalarText)),
    detectSupportedVersions: ignored,
  }),
  filter: groupWithSwitches({
    removeHopByHop: group({
      headers: v.optional(
        commaList(headerName),
        'te, trailer, proxy-authorization, proxy-authenticate, x-application-context',
      ),
      order: ignored,
    }),
    secureHeaders: group({ ...secureHeaderEntries, enabled: ignored }),
    localResponseCache: group({
      enabled: flagOr(false),
      timeToLive: v.optional(positiveDuration, '5m'),
      size: v.optional(dataSize, '16MB'),
      request: ignored,
    }),
    requestRateLimiter: group({
      enabled: ignored,
      defaultKeyResolver: v.optional(text),
      denyEmptyKey: on,
      emptyKeyStatusCode: v.optional(looseStatus, 403),
      whenRedisIsDown: v.optional(looseName(['allow', 'deny', 'local'])),
    }),
  }),
  globalFilter: groupWithSwitches({ localResponseCache: group({ enabled: on }) }),
  setStatus: group({ originalStatusHeaderName: v.optional(headerName) }),
  redisRateLimiter: group({
    includeHeaders: on,
    remainingHeader: v.optional(headerName, 'x-ratelimit-remaining'),
    replenishRateHeader: v.optional(headerName, 'x-ratelimit-replenish-rate'),
    burstCapacityHeader: v.optional(headerName, 'x-ratelimit-burst-capacity'),
    requestedTokensHeader: v.optional(headerName, 'x-ratelimit-requested-tokens'),
  }),
  redisRouteDefinitionRepository: group({ enabled: flagOr(false) }),
  discovery: group({
    locator: group({
      enabled: flagOr(false),
      lowerCaseServiceId: flagOr(false),
      /** Also serves each service under its name in upper case, which is how Spring names those of Eureka. */
      upperCasePaths: flagOr(false),
      routeIdPrefix: v.optional(scalarText, 'DiscoveryClient_'),
      includeExpression: v.optional(scalarText, 'true'),
      urlExpression: v.optional(scalarText, "'lb://'+serviceId"),
      predicates: definitions<PredicateDefinition>(),
      filters: definitions<FilterDefinition>(),
    }),
  }),
  metrics: v.optional(lenient({ enabled: on }), {}),
  actuator: ignored,
  observability: ignored,
  httpserver: ignored,
  handlerMapping: ignored,
  streamingMediaTypes: ignored,
  routeRefreshListener: ignored,
  routeFilterCacheEnabled: ignored,
  restrictivePropertyAccessor: ignored,
}

/**
 * Under this key, the reader of a file lists the required imports that it has not read, as `{ lines, mayFollow }`.
 * Only a gateway is stopped by that. `mayFollow` is set if a source for `lb.follow` could still bring them.
 */
export const UNREAD_IMPORTS = '$unreadImports'

export const settingsSchema = relaxed(entries)

export type SettingsInput = v.InferInput<typeof settingsSchema>
export type GatewaySettings = v.InferOutput<typeof settingsSchema>

/** Lays options over each other: lists are joined, sections are merged one level deep, and the later value wins. */
export function combine(...layers: readonly object[]): Record<string, unknown> {
  const combined = new Map<string, unknown>()
  const isPlain = (value: unknown): value is object => isRecord(value) && value.constructor === Object
  for (const layer of layers) {
    for (const [key, value] of Object.entries(respell(layer, Object.keys(entries)) as object)) {
      const below = combined.get(key)
      if (Array.isArray(below) && Array.isArray(value)) combined.set(key, [...below, ...value])
      else combined.set(key, isPlain(below) && isPlain(value) ? { ...below, ...value } : value)
    }
  }
  return Object.fromEntries(combined)
}

export const accessLogOf = ({ accessLog }: GatewaySettings) =>
  typeof accessLog === 'boolean' ? { enabled: accessLog, file: undefined } : accessLog

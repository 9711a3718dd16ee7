# Both gateways serve this file. ECHO, DEAD and REDIS_PORT come from the environment.
server:
  address: 127.0.0.1
spring:
  webflux.apiversion: { use.header: X-Version, default: "1.2" }
  data.redis:
    host: 127.0.0.1
    port: ${REDIS_PORT}
  cloud.discovery.client.simple.instances:
    echo:
      - uri: ${ECHO}
    located:
      - uri: ${ECHO}
  cloud.gateway.server.webflux:
    trusted-proxies: 127\.0\.1\.\d+
    set-status.original-status-header-name: X-Original-Status
    filter.local-response-cache.enabled: true
    global-filter.local-response-cache.enabled: false
    discovery.locator.enabled: true
    globalcors:
      cors-configurations:
        "[/cors*/**]":
          allowedOrigins: https://app.example.org
          allowedOriginPatterns: ["https://*.example.net"]
          allowedMethods: [GET, POST]
          allowedHeaders: [X-A, X-B]
          exposedHeaders: X-C
          allowCredentials: true
          maxAge: 600
    default-filters:
      - AddRequestHeader=X-Rank, d1
      - AddRequestHeader=X-Rank, d2
    routes:
      # Predicates
      - id: after
        uri: ${ECHO}
        predicates:
          - Path=/after/**
          - After=2017-01-20T17:42:47.789-07:00[America/Denver]
      - id: after-future
        uri: ${ECHO}
        predicates:
          - Path=/after-future/**
          - After=4102444800000
      - id: before
        uri: ${ECHO}
        predicates:
          - Path=/before/**
          - Before=2100-01-01T00:00:00Z
      - id: before-past
        uri: ${ECHO}
        predicates:
          - Path=/before-past/**
          - Before=2017-01-20T17:42:47+01:00
      - id: between
        uri: ${ECHO}
        predicates:
          - Path=/between/**
          - Between=2017-01-20T17:42:47Z, 2100-01-01T00:00:00+08:00[Asia/Shanghai]
      - id: between-past
        uri: ${ECHO}
        predicates:
          - Path=/between-past/**
          - Between=1000, 2000
      - id: cookie
        uri: ${ECHO}
        predicates:
          - Path=/cookie/**
          - Cookie=chocolate, ch.p
      - id: header
        uri: ${ECHO}
        predicates:
          - Path=/header/**
          - Header=X-Request-Id, \d+
      - id: header-present
        uri: ${ECHO}
        predicates:
          - Path=/header-present/**
          - Header=X-Flag
      - id: header-java
        uri: ${ECHO}
        predicates:
          - Path=/header-java/**
          - Header=X-Code, (?i)\Qa.b\E\p{Digit}\s?z
      - id: host
        uri: ${ECHO}
        predicates:
          - Path=/host/**
          - Host=**.somehost.org,{sub}.myhost.org,exact.org:8080,a?c*.org
      - id: host-capture
        uri: ${ECHO}
        predicates:
          - Path=/host-capture/**
          - Host={sub}.myhost.org
        filters:
          - AddRequestHeader=X-Sub, is-{sub}
      - id: method
        uri: ${ECHO}
        predicates:
          - Path=/method/**
          - Method=GET,POST
      - id: query
        uri: ${ECHO}
        predicates:
          - Path=/query/**
          - Query=green
      - id: query-regex
        uri: ${ECHO}
        predicates:
          - Path=/query-regex/**
          - Query=red, gree.
      - id: remote
        uri: ${ECHO}
        predicates:
          - Path=/remote/**
          - RemoteAddr=127.0.2.1/24, 127.0.0.1/32
      - id: forwarded-remote
        uri: ${ECHO}
        predicates:
          - Path=/forwarded-remote/**
          - XForwardedRemoteAddr=127.0.2.0/24
      - id: weight-all
        uri: ${ECHO}
        predicates:
          - Path=/weight/**
          - Weight=one, 5
        filters:
          - AddRequestHeader=X-Side, all
      - id: weight-none
        uri: ${ECHO}
        predicates:
          - Path=/weight/**
          - Weight=one, 0
        filters:
          - AddRequestHeader=X-Side, none
      - id: weight-heavy
        uri: ${ECHO}
        predicates:
          - Path=/sibling/**
          - Weight=two, 1000000000
          - Header=X-Heavy
      - id: weight-light
        uri: ${ECHO}
        predicates:
          - Path=/sibling/**
          - Weight=two, 1
      - id: version-exact
        uri: ${ECHO}
        predicates:
          - Path=/version/**
          - Version=1.2
        filters:
          - AddRequestHeader=X-Side, exact
      - id: version-later
        uri: ${ECHO}
        predicates:
          - Path=/version/**
          - Version=2.0+
        filters:
          - AddRequestHeader=X-Side, later
      - id: read-body
        uri: ${ECHO}
        predicates:
          - Path=/read-body/**
          - name: ReadBody
            args:
              inClass: java.lang.String
              predicate: "#{@saysHello}"
      - id: foundry
        uri: ${ECHO}
        predicates:
          - Path=/foundry/**
          - name: CloudFoundryRouteService
      - id: patterns
        uri: ${ECHO}
        predicates:
          - 'Path=/one/{a},/two/*/x,/last/*,/t?ree,/num/{n:\d+},/file/*.{ext}'
      - id: rest
        uri: ${ECHO}
        predicates:
          - Path=/rest/{*tail}
        filters:
          - SetPath=/all{tail}
      - id: strict-slash
        uri: ${ECHO}
        predicates:
          - Path=/strict, false
      - id: loose-slash
        uri: ${ECHO}
        predicates:
          - Path=/loose
      - id: generated
        uri: ${ECHO}
        predicates:
          - name: Path
            args:
              _genkey_0: /generated/**
        filters:
          - name: AddRequestHeader
            args:
              _genkey_0: X-A
              _genkey_1: "a, b"
      - id: named
        uri: ${ECHO}
        predicates:
          - name: Path
            args:
              pattern: /named/**
          - name: Header
            args:
              header: X-N
              regexp: "[a-c]{1,2}"
        filters:
          - name: MapRequestHeader
            args:
              from-header: X-N
              toHeader: X-M
      # Order
      - id: general
        uri: ${ECHO}
        predicates:
          - Path=/order/**
        filters:
          - AddRequestHeader=X-Side, general
      - id: specific
        uri: ${ECHO}
        predicates:
          - Path=/order/specific
        filters:
          - AddRequestHeader=X-Side, specific
      - id: urgent
        uri: ${ECHO}
        order: -1
        predicates:
          - Path=/order/urgent
        filters:
          - AddRequestHeader=X-Side, urgent
      - id: disabled
        uri: ${ECHO}
        enabled: false
        predicates:
          - Path=/off
      - id: rank
        uri: ${ECHO}
        predicates:
          - Path=/rank/**
        filters:
          - AddRequestHeader=X-Rank, r1
          - AddRequestHeader=X-Rank, r2
          - AddResponseHeader=X-Rank, r3
          - AddResponseHeader=X-Rank, r4
      - id: guarded
        uri: ${ECHO}
        predicates:
          - Path=/open/admin/**
        filters:
          - SetStatus=403
      - id: open
        uri: ${ECHO}
        predicates:
          - Path=/open/**
      # Request filters
      - id: add-request
        uri: ${ECHO}
        predicates:
          - Path=/add-request/{x}
        filters:
          - AddRequestHeader=X-A, blue-{x}
      - id: set-request
        uri: ${ECHO}
        predicates:
          - Path=/set-request/{x}
        filters:
          - SetRequestHeader=X-A, {x}
      - id: if-absent
        uri: ${ECHO}
        predicates:
          - Path=/if-absent/**
        filters:
          - AddRequestHeadersIfNotPresent=X-A:one,X-B:two,X-B:three
      - id: remove-request
        uri: ${ECHO}
        predicates:
          - Path=/remove-request/**
        filters:
          - RemoveRequestHeader=X-A
      - id: map-request
        uri: ${ECHO}
        predicates:
          - Path=/map-request/**
        filters:
          - MapRequestHeader=X-A, X-B
      - id: add-param
        uri: ${ECHO}
        predicates:
          - Path=/add-param/{x}
        filters:
          - AddRequestParameter=red, {x}
      - id: remove-param
        uri: ${ECHO}
        predicates:
          - Path=/remove-param/**
        filters:
          - RemoveRequestParameter=red
      - id: rewrite-param
        uri: ${ECHO}
        predicates:
          - Path=/rewrite-param/**
        filters:
          - RewriteRequestParameter=red, new
      - id: rewrite-path
        uri: ${ECHO}
        predicates:
          - Path=/rewrite-path/**
        filters:
          - RewritePath=/rewrite-path/?(?<segment>.*), /new/$\{segment}
      - id: rewrite-all
        uri: ${ECHO}
        predicates:
          - Path=/rewrite-all/**
        filters:
          - RewritePath=(o)(l), $2$1
      - id: strip
        uri: ${ECHO}
        predicates:
          - Path=/strip/**
        filters:
          - StripPrefix=2
      - id: strip-default
        uri: ${ECHO}
        predicates:
          - Path=/strip-default/**
        filters:
          - StripPrefix
      - id: prefix
        uri: ${ECHO}
        predicates:
          - Path=/prefix/**
        filters:
          - PrefixPath=/first
          - PrefixPath=/second
      - id: prefix-capture
        uri: ${ECHO}
        predicates:
          - Path=/prefix-capture/{x}
        filters:
          - PrefixPath=/{x}
      - id: set-path
        uri: ${ECHO}
        predicates:
          - Path=/set-path/{x}
        filters:
          - SetPath=/set/{x}
      - id: unknown-capture
        uri: ${ECHO}
        predicates:
          - Path=/unknown-capture/**
        filters:
          - SetPath=/{nothing}
      - id: set-uri
        uri: ${DEAD}
        predicates:
          - Path=/set-uri/{x}
        filters:
          - SetRequestUri=${ECHO}/elsewhere/{x}?fixed=1
      - id: header-uri
        uri: ${ECHO}
        predicates:
          - Path=/header-uri/**
        filters:
          - RequestHeaderToRequestUri=X-Target
      - id: preserve-host
        uri: ${ECHO}
        predicates:
          - Path=/preserve-host/**
        filters:
          - PreserveHostHeader
      - id: set-host
        uri: ${ECHO}
        predicates:
          - Path=/set-host/**
        filters:
          - SetRequestHostHeader=example.org
      - id: size
        uri: ${ECHO}
        predicates:
          - Path=/size/**
        filters:
          - name: RequestSize
            args:
              maxSize: 1KB
      - id: header-size
        uri: ${ECHO}
        predicates:
          - Path=/header-size/**
        filters:
          - RequestHeaderSize=100B
      - id: cache-body
        uri: ${ECHO}
        predicates:
          - Path=/cache-body/**
        filters:
          - name: CacheRequestBody
            args:
              bodyClass: java.lang.String
      # Response filters
      - id: add-response
        uri: ${ECHO}
        predicates:
          - Path=/add-response/{x}
        filters:
          - AddResponseHeader=X-A, {x}
      - id: add-response-once
        uri: ${ECHO}
        predicates:
          - Path=/add-response-once/**
        filters:
          - AddResponseHeader=X-A, ours, false
      - id: set-response
        uri: ${ECHO}
        predicates:
          - Path=/set-response/**
        filters:
          - SetResponseHeader=X-A, ours
      - id: remove-response
        uri: ${ECHO}
        predicates:
          - Path=/remove-response/**
        filters:
          - RemoveResponseHeader=X-A
      - id: rewrite-response
        uri: ${ECHO}
        predicates:
          - Path=/rewrite-response/**
        filters:
          - RewriteResponseHeader=X-A, password=[^&]+, password=***
      - id: dedupe
        uri: ${ECHO}
        predicates:
          - Path=/dedupe/**
        filters:
          - DedupeResponseHeader=X-A X-B
      - id: dedupe-last
        uri: ${ECHO}
        predicates:
          - Path=/dedupe-last/**
        filters:
          - DedupeResponseHeader=X-A, RETAIN_LAST
      - id: dedupe-unique
        uri: ${ECHO}
        predicates:
          - Path=/dedupe-unique/**
        filters:
          - DedupeResponseHeader=X-A, RETAIN_UNIQUE
      - id: location
        uri: ${ECHO}
        predicates:
          - Path=/location/**,/v1/location/**
        filters:
          - RewriteLocationResponseHeader=AS_IN_REQUEST, Location, ,
      - id: location-never
        uri: ${ECHO}
        predicates:
          - Path=/location-never/**
        filters:
          - RewriteLocationResponseHeader=NEVER_STRIP, Location, api.example.org
      - id: status
        uri: ${ECHO}
        predicates:
          - Path=/status/**
        filters:
          - SetStatus=401
      - id: status-name
        uri: ${ECHO}
        predicates:
          - Path=/status-name/**
        filters:
          - SetStatus=BAD_GATEWAY
      - id: redirect
        uri: ${ECHO}
        predicates:
          - Path=/redirect/**
        filters:
          - RedirectTo=302, https://example.org/there
      - id: redirect-query
        uri: no://op
        predicates:
          - Path=/redirect-query/**
        filters:
          - RedirectTo=MOVED_PERMANENTLY, https://example.org/there?a=1, true
      - id: answered-early
        uri: ${ECHO}
        predicates:
          - Path=/answered-early/**
        filters:
          - AddResponseHeader=X-A, ours
          - RedirectTo=302, /there
      - id: secure
        uri: ${ECHO}
        predicates:
          - Path=/secure/**
        filters:
          - SecureHeaders
      - id: secure-some
        uri: ${ECHO}
        predicates:
          - Path=/secure-some/**
        filters:
          - name: SecureHeaders
            args:
              disable: x-frame-options,referrer-policy
              enable: permissions-policy
              permissions-policy: geolocation=()
      - id: json
        uri: ${ECHO}
        predicates:
          - Path=/json/**
        filters:
          - RemoveJsonAttributesResponseBody=id,color
      - id: json-deep
        uri: ${ECHO}
        predicates:
          - Path=/json-deep/**
        filters:
          - RemoveJsonAttributesResponseBody=id,true
      - id: cache
        uri: ${ECHO}
        predicates:
          - Path=/cache/**
        filters:
          - LocalResponseCache=30m,1MB
      # Resilience
      - id: retry
        uri: ${ECHO}
        predicates:
          - Path=/retry/**
        filters:
          - name: Retry
            args:
              retries: 2
              statuses: NOT_FOUND
              methods: GET,POST
              backoff: { firstBackoff: 1ms, maxBackoff: 5ms }
      - id: retry-short
        uri: ${ECHO}
        predicates:
          - Path=/retry-short/**
        filters:
          - Retry=1,BAD_GATEWAY,GET
      - id: breaker
        uri: ${DEAD}
        predicates:
          - Path=/breaker/**
        filters:
          - name: CircuitBreaker
            args:
              name: one
              fallbackUri: forward:/local/fallback
      - id: breaker-status
        uri: ${ECHO}
        predicates:
          - Path=/breaker-status/**
        filters:
          - name: CircuitBreaker
            args:
              name: two
              fallbackUri: forward:/local/fallback
              statusCodes: [500, NOT_FOUND]
      - id: breaker-bare
        uri: ${ECHO}
        predicates:
          - Path=/breaker-bare/**
        filters:
          - name: CircuitBreaker
            args:
              name: three
              statusCodes: 500
      - id: breaker-resume
        uri: ${DEAD}
        predicates:
          - Path=/breaker-resume/**
        filters:
          - name: CircuitBreaker
            args:
              name: four
              resumeWithoutError: true
      - id: breaker-route
        uri: ${DEAD}
        predicates:
          - Path=/breaker-route/**
        filters:
          - name: CircuitBreaker
            args:
              name: five
              fallbackUri: forward:/fallback-headers
      - id: fallback-headers
        uri: ${ECHO}
        predicates:
          - Path=/fallback-headers/**
        filters:
          - name: FallbackHeaders
            args:
              executionExceptionTypeHeaderName: X-Type
      - id: limit
        uri: ${ECHO}
        predicates:
          - Path=/limit/**
        filters:
          - name: RequestRateLimiter
            args:
              key-resolver: "#{@userKey}"
              redis-rate-limiter.replenishRate: 1
              redis-rate-limiter.burstCapacity: 1000
              redis-rate-limiter.requestedTokens: 1000
      - id: limit-lenient
        uri: ${ECHO}
        predicates:
          - Path=/limit-lenient/**
        filters:
          - name: RequestRateLimiter
            args:
              key-resolver: "#{@userKey}"
              redis-rate-limiter.replenishRate: 1
              redis-rate-limiter.burstCapacity: 1000
              redis-rate-limiter.requestedTokens: 1000
              deny-empty-key: false
              statusCode: SERVICE_UNAVAILABLE
      - id: slow
        uri: ${ECHO}
        metadata:
          response-timeout: 300
        predicates:
          - Path=/slow/**
      # Destinations
      - id: plain
        uri: ${ECHO}
        predicates:
          - Path=/plain/**
      - id: uri-path
        uri: ${ECHO}/ignored
        predicates:
          - Path=/uri-path/**
      - id: balanced
        uri: lb://echo
        predicates:
          - Path=/balanced/**
      - id: nobody
        uri: lb://nobody
        predicates:
          - Path=/nobody/**
      - id: dead
        uri: ${DEAD}
        predicates:
          - Path=/dead/**
      - id: forward
        uri: forward:/local/here
        predicates:
          - Path=/forward/**
      - id: socket
        uri: lb:ws://echo
        predicates:
          - Path=/socket/**
      - id: cors
        uri: ${ECHO}
        predicates:
          - Path=/cors/**
      - id: cors-post
        uri: ${ECHO}
        predicates:
          - Path=/cors-post/**
          - Method=POST
      - id: route-cors
        uri: ${ECHO}
        metadata:
          cors:
            allowedOrigins: "*"
            allowedMethods: [GET, PUT]
            allowedHeaders: "*"
            maxAge: 30
        predicates:
          - Path=/route-cors/**

// Filters that change where a request goes.

import * as v from 'valibot'
import { headerName, parsed, scalarText, text } from '../../support/schema.js'
import { percentDecode } from '../../support/text/percent.js'
import { GatewayError } from '../errors.js'
import type { Exchange } from '../exchange/exchange.js'
import { checkPath } from '../exchange/request-line.js'
import { filter } from '../factories/factory.js'
import { fixedTarget } from '../factories/route-uri.js'
import { pathTemplate, queryTemplate, urlTemplate } from '../factories/template.js'
import { flagOr, looseInteger, looseStatus } from '../settings/relaxed.js'
import { encodeComponent, encodePath, encodeQueryText, headerBytes } from '../text/encoding.js'
import { replacer, searchRegex } from '../text/java-regex.js'
import { isMissedBy, mergeSlashes } from '../text/path-spellings.js'

const rooted = (path: string) => (path.startsWith('/') ? path : `/${path}`)

const tidy = ({ settings }: Exchange, path: string) => (settings.path.mergeSlashes ? mergeSlashes(path) : path)

export const StripPrefix = filter('parts', { parts: v.optional(looseInteger(0), 1) }, ({ parts }) => ({
  onlyRewrites: true,
  pre(exchange) {
    const { path } = exchange
    let start = 0
    for (let part = 0; part < parts && start !== -1; part++) {
      while (path[start] === '/') start++
      start = path.indexOf('/', start)
    }
    exchange.path = start === -1 ? '/' : tidy(exchange, path.slice(start))
  },
}))

export const PrefixPath = filter('prefix', { prefix: pathTemplate }, ({ prefix }) => ({
  onlyRewrites: true,
  pre(exchange) {
    if (!exchange.prefixed) exchange.path = rooted(prefix(exchange) + exchange.path)
    exchange.prefixed = true
  },
}))

export const SetPath = filter('template', { template: pathTemplate }, ({ template }) => ({
  onlyRewrites: true,
  pre(exchange) {
    exchange.path = rooted(tidy(exchange, template(exchange)))
  },
}))

export const RewritePath = filter(
  'regexp, replacement',
  { regexp: searchRegex, replacement: scalarText },
  ({ regexp: given, replacement }, { settings }) => {
    const regexp = settings.path.ignoreCase ? new RegExp(given, 'gi') : given
    const rewrite = replacer(regexp, replacement, encodePath)
    return {
      onlyRewrites: true,
      pre(exchange) {
        if (isMissedBy(regexp, exchange.path))
          throw new GatewayError(400, 'The path is spelled so that it would miss a rewrite.')
        exchange.path = rooted(rewrite(exchange.path))
      },
    }
  },
)

// The other parameters keep their bytes, since a signature may cover them.
const pairsOf = (query: string) => (query ? query.split('&') : [])
const hasName = (name: string) => (pair: string) =>
  percentDecode((pair.split('=', 1)[0] as string).replaceAll('+', ' ')) === name

export const AddRequestParameter = filter('name, value', { name: text, value: queryTemplate }, ({ name, value }) => ({
  pre(exchange) {
    const pairs = pairsOf(exchange.query.replace(/&$/, ''))
    const afterItsKind = pairs.findLastIndex(hasName(name)) + 1 || pairs.length
    exchange.query = pairs.toSpliced(afterItsKind, 0, `${encodeComponent(name)}=${value(exchange)}`).join('&')
  },
}))

export const RemoveRequestParameter = filter('name', { name: text }, ({ name }) => ({
  pre(exchange) {
    exchange.query = pairsOf(exchange.query)
      .filter((pair) => !hasName(name)(pair))
      .join('&')
  },
}))

export const RewriteRequestParameter = filter(
  'name, replacement',
  { name: text, replacement: scalarText },
  ({ name, replacement }) => {
    const matches = hasName(name)
    const rewritten = `${encodeComponent(name)}=${encodeQueryText(replacement)}`
    return {
      pre(exchange) {
        const pairs = pairsOf(exchange.query)
        if (pairs.some(matches)) exchange.query = [...pairs.filter((pair) => !matches(pair)), rewritten].join('&')
      },
    }
  },
)

/** Spring's order for these two: after every filter that changes the path. */
const LAST = 10_001

/** Anything but an absolute URL is ignored. */
function aimAt(exchange: Exchange, text: string): void {
  const url = URL.parse(text)
  const target = fixedTarget(url)
  if (!url || !target) return
  // Checked as written, since parsing resolves dot segments.
  checkPath(/^\w+:\/\/[^/?#]*(\/[^?#]*)/.exec(text)?.[1] ?? '/')
  exchange.target = target
  exchange.path = url.pathname
  exchange.query = url.search.slice(1)
}

export const SetRequestUri = filter('template', { template: urlTemplate }, ({ template }) => ({
  order: LAST,
  pre: (exchange) => aimAt(exchange, template(exchange)),
}))

export const RequestHeaderToRequestUri = filter('name', { name: headerName }, ({ name }) => ({
  order: LAST,
  pre(exchange) {
    const url = exchange.headers[name]
    // A client that could name the target could reach whatever the gateway can.
    const fromClient = exchange.incoming.headersDistinct[name]?.includes(String(url))
    if (typeof url === 'string' && (!fromClient || exchange.fromTrustedProxy)) aimAt(exchange, url)
  },
}))

export const RedirectTo = filter(
  'status, url, includeRequestParams',
  {
    status: v.pipe(
      looseStatus,
      v.check((status) => status >= 300 && status < 400, 'must be a 3xx status'),
    ),
    url: parsed(text, headerBytes, 'is not usable'),
    includeRequestParams: flagOr(false),
  },
  ({ status, url, includeRequestParams }) => ({
    pre({ query }) {
      const withQuery = (base: string) => `${base}${base.includes('?') ? '&' : '?'}${query}`
      return { status, headers: { location: includeRequestParams && query ? url.replace(/^[^#]*/, withQuery) : url } }
    },
  }),
)

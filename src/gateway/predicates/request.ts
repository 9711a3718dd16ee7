// Predicates on the request line and the headers.

import * as v from 'valibot'
import { parseCookies } from '../../support/net/cookies.js'
import { compilePathPattern, type PathPattern } from '../../support/patterns/path-pattern.js'
import { headerName, httpMethod, list, parsed, text } from '../../support/schema.js'
import type { Exchange } from '../exchange/exchange.js'
import { predicate } from '../factories/factory.js'
import { flagOr, splitCommas } from '../settings/relaxed.js'
import { itemsOf, valuesOf } from '../text/header-values.js'
import { compileHostPattern } from '../text/host-pattern.js'
import { translateRegex, wholeRegex } from '../text/java-regex.js'

export const atLeastOne = <Item extends v.GenericSchema>(item: Item) =>
  v.pipe(list(item), v.minLength(1, 'must not be empty'))

const pathPattern = (written: string, ignoreCase = false) =>
  compilePathPattern(written.startsWith('/') ? written : `/${written}`, { translateRegex, ignoreCase })

export const Path = predicate(
  'patterns..., matchTrailingSlash',
  { patterns: atLeastOne(parsed(text, pathPattern, 'is not a path pattern')), matchTrailingSlash: flagOr(true) },
  ({ patterns, matchTrailingSlash }, { settings }) => {
    const { basePath, path } = settings
    const paths = patterns.map((each) =>
      basePath || path.ignoreCase ? pathPattern(basePath + each.source, path.ignoreCase) : each,
    )
    const capture = (exchange: Exchange, { match, span }: PathPattern, segments: readonly string[]) => {
      const captures = match(segments)
      if (!captures) return false
      Object.assign(exchange.variables, captures)
      exchange.span ??= span(segments)
      return true
    }
    return {
      paths,
      test(exchange) {
        const { segments } = exchange
        const trimmed = matchTrailingSlash && segments.length > 1 && segments.at(-1) === '' && segments.slice(0, -1)
        for (const pattern of paths)
          if (capture(exchange, pattern, segments) || (trimmed && capture(exchange, pattern, trimmed))) return true
        return false
      },
    }
  },
)

/** The host in lower case, and then, if that differs, without the final dot and the usual port that change nothing. */
export function hostsOf({ headers, settings }: Exchange): readonly string[] {
  const given = String(headers.host ?? '').toLowerCase()
  const host = settings.predicate.host.includePort ? given : given.replace(/:\d*$/, '')
  const plain = host
    .replace(/:0*(?=\d)/, ':')
    .replace(/:(?:80|443)?$/, '')
    .replace(/\.(?=:|$)/, '')
  return plain === host ? [host] : [host, plain]
}

export const Host = predicate(
  'patterns...',
  { patterns: atLeastOne(parsed(text, compileHostPattern, 'is not a host pattern')) },
  ({ patterns }) => ({
    hosts: patterns.some(({ source }) => /[*?{]/.test(source))
      ? undefined
      : patterns.map(({ source }) => source.toLowerCase()),
    test: (exchange) =>
      hostsOf(exchange).some((host) =>
        patterns.some(({ match }) => {
          const captures = match(host)
          return captures && Object.assign(exchange.variables, captures)
        }),
      ),
  }),
)

const methods = v.pipe(
  list(text),
  v.transform((given): readonly string[] => given.flatMap(splitCommas)),
  atLeastOne(httpMethod),
)

export const Method = predicate('methods...', { methods }, ({ methods }) => ({
  test: ({ method }) => methods.includes(method),
}))

export const Header = predicate(
  'header, regexp',
  { header: headerName, regexp: v.optional(wholeRegex) },
  ({ header, regexp }) => ({
    test: ({ headers }) =>
      regexp ? itemsOf(headers, header).some((item) => regexp.test(item)) : valuesOf(headers, header).length > 0,
  }),
)

export const Query = predicate(
  'param, regexp',
  { param: text, regexp: v.optional(wholeRegex) },
  ({ param, regexp }) => ({
    test: (exchange) => exchange.params(param).some((value) => regexp?.test(value) ?? true),
  }),
)

export const Cookie = predicate('name, regexp', { name: text, regexp: wholeRegex }, ({ name, regexp }) => ({
  test: (exchange) =>
    parseCookies(exchange.header('cookie')).some(([key, value]) => key === name && regexp.test(value)),
}))

export const CloudFoundryRouteService = predicate('', {}, () => ({
  test: ({ headers }) =>
    ['forwarded-url', 'proxy-signature', 'proxy-metadata'].every((part) => `x-cf-${part}` in headers),
}))

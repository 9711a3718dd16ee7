// Predicates on the request line and the headers.
import * as v from 'valibot'
import { parseCookies } from '../../core/cookies.js'
import { compilePathPattern } from '../../core/path-pattern.js'
import { headerName, httpMethod, list, parsed, text } from '../../core/schema.js'
import type { Exchange } from '../exchange/exchange.js'
import { predicate } from '../factories/factory.js'
import { flagOr, splitCommas } from '../settings/relaxed.js'
import { itemsOf, valuesOf } from '../text/header-values.js'
import { translateRegex, wholeRegex } from '../text/java-regex.js'

export const atLeastOne = <Item extends v.GenericSchema>(item: Item) =>
  v.pipe(list(item), v.minLength(1, 'must not be empty'))

function pathPattern(written: string) {
  const source = written.startsWith('/') ? written : `/${written}`
  return { ...compilePathPattern(source, translateRegex), spanning: /\{\*([\w-]+)\}/.exec(source)?.[1] }
}

export const Path = predicate(
  'patterns..., matchTrailingSlash',
  { patterns: atLeastOne(parsed(text, pathPattern, 'is not a path pattern')), matchTrailingSlash: flagOr(true) },
  ({ patterns, matchTrailingSlash }) => ({
    paths: patterns.map(({ source }) => source),
    test(exchange) {
      const { segments } = exchange
      const trimmed = matchTrailingSlash && segments.length > 1 && segments.at(-1) === '' && segments.slice(0, -1)
      for (const { match, spanning } of patterns) {
        const captures = match(segments) ?? (trimmed && match(trimmed))
        if (!captures) continue
        Object.assign(exchange.variables, captures)
        exchange.spanningVariable ??= spanning
        return true
      }
      return false
    },
  }),
)

/** In lower case, and with its port unless the settings leave that out. */
export function hostOf({ headers, settings }: Exchange): string {
  const host = String(headers.host ?? '').toLowerCase()
  return settings.predicate.host.includePort ? host : host.replace(/:\d+$/, '')
}

/** Ant style on dots: `*` and `{name}` stay within a label, and `**` spans any number of them. */
function hostPattern(source: string) {
  const names: string[] = []
  // Every label brings its leading dot, so that `**` can stand for none.
  const expression = `.${source}`.replace(
    /\.\*\*(?=\.|$)|\{([\w-]+)(?::((?:[^{}]|\{[^{}]*\})+))?\}|[^\w-]/g,
    (token, name?: string, regex?: string) => {
      if (name) return `(?<v${names.push(name) - 1}>${regex === undefined ? '[^.]+' : translateRegex(regex)})`
      if (token === '{' || token === '}') throw new SyntaxError('its braces do not pair')
      return { '.**': '(?:\\.[^.]+)*', '*': '[^.]*', '?': '[^.]' }[token] ?? `\\${token}`
    },
  )
  return { source, names, regex: new RegExp(`^${expression}$`, 'i') }
}

export const Host = predicate(
  'patterns...',
  { patterns: atLeastOne(parsed(text, hostPattern, 'is not a host pattern')) },
  ({ patterns }) => ({
    hosts: patterns.some(({ source }) => /[*?{]/.test(source))
      ? undefined
      : patterns.map(({ source }) => source.toLowerCase()),
    test(exchange) {
      const host = `.${hostOf(exchange)}`
      return patterns.some(({ regex, names }) => {
        const found = regex.exec(host)
        if (found)
          for (const [index, name] of names.entries()) exchange.variables[name] = found.groups?.[`v${index}`] ?? ''
        return found
      })
    },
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

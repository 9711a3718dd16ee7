import * as v from 'valibot'
import { headerName, list, parsed, text } from '../../support/schema.js'
import { messageOf } from '../../support/thrown.js'
import { filter } from '../factories/factory.js'
import { compileHeaderTemplate, headerTemplate } from '../factories/template.js'
import { splitCommas } from '../settings/relaxed.js'
import { encodeHeaderText } from '../text/encoding.js'
import { appendValue, isBlank, valuesOf } from '../text/header-values.js'

const nameAndValue = { name: headerName, value: headerTemplate }

export const AddRequestHeader = filter('name, value', nameAndValue, ({ name, value }) => ({
  pre: (exchange) => appendValue(exchange.headers, name, value(exchange)),
}))

export const SetRequestHeader = filter('name, value', nameAndValue, ({ name, value }) => ({
  pre(exchange) {
    exchange.headers[name] = value(exchange)
  },
}))

function parsePair(pair: string) {
  const [, name, value] = /^([\w!#$%&'*+.^`|~-]+)\s*:\s*(.*)$/.exec(pair) ?? []
  if (!name || value === undefined) throw new SyntaxError('write name:value')
  return { name: name.toLowerCase(), value: compileHeaderTemplate(value) }
}

export const AddRequestHeadersIfNotPresent = filter(
  'keyValues...',
  { keyValues: parsed(list(text), (items) => items.flatMap(splitCommas).map(parsePair), 'is not usable') },
  ({ keyValues }) => ({
    pre(exchange) {
      const missing = keyValues.filter(({ name }) => isBlank(exchange.headers, name))
      for (const { name, value } of missing) appendValue(exchange.headers, name, value(exchange))
    },
  }),
)

export const RemoveRequestHeader = filter('name', { name: headerName }, ({ name }) => ({
  pre({ headers }) {
    delete headers[name]
  },
}))

export const MapRequestHeader = filter(
  'fromHeader, toHeader',
  { fromHeader: headerName, toHeader: headerName },
  ({ fromHeader, toHeader }) => ({
    pre({ headers }) {
      for (const value of valuesOf(headers, fromHeader)) appendValue(headers, toHeader, value)
    },
  }),
)

export const PreserveHostHeader = filter('', {}, () => ({
  pre(exchange) {
    exchange.upstreamHost = exchange.header('host')
  },
}))

export const SetRequestHostHeader = filter('host', { host: headerTemplate }, ({ host }) => ({
  pre(exchange) {
    exchange.upstreamHost = exchange.headers.host = host(exchange)
  },
}))

const MAX_MESSAGE_LENGTH = 500
const named = (name: string) => v.optional(headerName, name)

export const FallbackHeaders = filter(
  '',
  {
    executionExceptionTypeHeaderName: named('execution-exception-type'),
    executionExceptionMessageHeaderName: named('execution-exception-message'),
    rootCauseExceptionTypeHeaderName: named('root-cause-exception-type'),
    rootCauseExceptionMessageHeaderName: named('root-cause-exception-message'),
  },
  (names) => ({
    pre({ failure, headers }) {
      if (failure === undefined) return
      const describe = (error: unknown, typeHeader: string, messageHeader: string) => {
        const { code, name } = Object(error)
        headers[typeHeader] = encodeHeaderText(String(code ?? name ?? 'Error'))
        headers[messageHeader] = encodeHeaderText(messageOf(error).slice(0, MAX_MESSAGE_LENGTH))
      }
      describe(failure, names.executionExceptionTypeHeaderName, names.executionExceptionMessageHeaderName)
      const cause = Object(failure).cause ?? failure
      describe(cause, names.rootCauseExceptionTypeHeaderName, names.rootCauseExceptionMessageHeaderName)
    },
  }),
)

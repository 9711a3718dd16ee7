import { util } from 'undici'
import type { RawHeaders } from '../../http/handlers/handler.js'
import type { HeaderRecord } from '../../support/net/headers.js'
import { appendValue, itemsOf } from '../text/header-values.js'

/** Each hop writes these for itself, whatever the settings say. */
const PER_HOP = ['connection', 'keep-alive', 'proxy-connection', 'transfer-encoding', 'upgrade', 'content-length']

export type HeaderList = (string | string[])[]

export interface HopByHop {
  readonly request: ReadonlySet<string>
  readonly response: ReadonlySet<string>
}

export function hopByHop(configured: readonly string[]): HopByHop {
  const response = new Set([...PER_HOP, ...configured])
  // Node has answered `Expect` already.
  return { request: new Set([...response, 'host', 'expect']), response }
}

export function dropNamedByConnection(headers: HeaderRecord): void {
  const { connection } = headers
  if (connection === undefined || connection === 'keep-alive') return
  for (const item of itemsOf(headers, 'connection')) {
    const name = item.toLowerCase()
    if (name !== 'host' && !PER_HOP.includes(name)) delete headers[name]
  }
}

/** A service's headers, without those that its `Connection` names. */
export function headersFrom(raw: RawHeaders): HeaderRecord {
  const headers: HeaderRecord = {}
  for (let index = 0; index < raw.length; index += 2) {
    const name = util.headerNameToString(raw[index] as Buffer)
    appendValue(headers, name, (raw[index + 1] as Buffer).toString('latin1'))
  }
  dropNamedByConnection(headers)
  return headers
}

/** Names and values in turn, which is the form that both undici and node:http take fastest. */
export function endToEnd(headers: HeaderRecord, dropped: ReadonlySet<string>): HeaderList {
  const list: HeaderList = []
  for (const name in headers) {
    const value = headers[name]
    if (value !== undefined && !dropped.has(name.toLowerCase())) list.push(name, value)
  }
  return list
}

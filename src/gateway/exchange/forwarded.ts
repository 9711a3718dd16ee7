// Forwarded and X-Forwarded-*: believed only from trusted proxies, and written only once some are named.
import type { HeaderRecord } from '../../support/net/headers.js'
import { itemsOf, valuesOf } from '../text/header-values.js'
import { type Downstream, withoutMapping } from './downstream.js'

type Part = 'for' | 'host' | 'port' | 'proto' | 'prefix'

const X_FORWARDED = /^x[-_]forwarded[-_]/

interface ForwardingSettings {
  readonly forwarded: { readonly enabled: boolean; readonly by: { readonly enabled: boolean } }
  readonly xForwarded: Readonly<Record<'enabled' | `${Part}Enabled` | `${Part}Append`, boolean>>
}

/** One part of what the proxies report, for each hop from the client inwards: from X-Forwarded-*, or else Forwarded. */
function reported({ incoming }: Downstream, part: Part): string[] {
  const headers = incoming.headers as HeaderRecord
  const items = itemsOf(headers, `x-forwarded-${part}`)
  if (items.length > 0) return items
  const valueIn = (hop: string) => hop.split(';').find((pair) => pair.trim().toLowerCase().startsWith(`${part}=`))
  return itemsOf(headers, 'forwarded').map((hop) => valueIn(hop)?.replace(/^[^=]*=|"/g, '') ?? '')
}

const withoutPort = (node: string) => /^\[(.*)\]/.exec(node)?.[1] ?? node.replace(/^([^:]*):\d+$/, '$1')

/** The nearest reported address that is not a trusted proxy. Whatever stands before it, anyone could write. */
export function clientAddressOf(downstream: Downstream, trusted: RegExp | undefined): string {
  let address = downstream.address
  if (!trusted?.test(address)) return address
  const chain = reported(downstream, 'for')
  while (chain.at(-1) && trusted.test(address)) address = withoutMapping(withoutPort(chain.pop() as string))
  return address
}

export function publicOriginOf(downstream: Downstream, host: string, trusted: boolean): string | undefined {
  const first = (part: Part) => (trusted && reported(downstream, part)[0]) || undefined
  const url = URL.parse(`${first('proto')?.replace(/^ws/i, 'http') ?? downstream.protocol}://${first('host') ?? host}`)
  const port = first('port')
  if (url && port && !url.port) url.port = port
  return url?.origin
}

/** What the proxies have taken off the start of the path. It goes into cookies and redirects, so it must be plain. */
export function publicPrefixOf({ incoming }: Downstream): string {
  const parts = itemsOf(incoming.headers as HeaderRecord, 'x-forwarded-prefix')
  const prefix = parts.map((part) => part.replace(/\/$/, '')).join('')
  return /^(?:\/[\w.~%@-]+)+$/.test(prefix) ? prefix : ''
}

export function dropForwarding(headers: HeaderRecord, trusted: boolean, settings: ForwardingSettings): void {
  if (headers.forwarded !== undefined && !(trusted && settings.forwarded.enabled)) delete headers.forwarded
  const kept = trusted && settings.xForwarded.enabled
  // Some servers read an underscore as a dash, and a proxy in front does not replace that spelling.
  for (const name in headers)
    if (name[0] === 'x' && X_FORWARDED.test(name) && (!kept || name.includes('_'))) delete headers[name]
}

/** `from` and `to` are the path before and after the filters. */
export function addForwarding(
  headers: HeaderRecord,
  downstream: Downstream,
  { host, from, to }: { host: string; from: string; to: string },
  { forwarded, xForwarded }: ForwardingSettings,
): void {
  const { protocol, address, incoming } = downstream
  const { remotePort, localAddress, localPort } = incoming.socket
  if (forwarded.enabled) {
    const by = forwarded.by.enabled ? `;by=${node(withoutMapping(localAddress), localPort)}` : ''
    const own = `proto=${protocol};host=${quoted(String(headers.host ?? host))};for=${node(address, remotePort)}${by}`
    headers.forwarded = [...valuesOf(headers, 'forwarded'), own]
  }
  if (!xForwarded.enabled) return
  const usualPort = protocol === 'https' ? '443' : '80'
  const [, name = host, port = usualPort] = /^(.*):(\d+)$/.exec(host) ?? []
  const write = (part: Part, value: string) => {
    if (!value || !xForwarded[`${part}Enabled`]) return
    const earlier = xForwarded[`${part}Append`] ? valuesOf(headers, `x-forwarded-${part}`) : []
    headers[`x-forwarded-${part}`] = [...earlier, value].join(',')
  }
  write('for', address)
  write('proto', protocol)
  write('prefix', removedPrefix(from, to))
  write('port', port)
  write('host', port === usualPort ? name : host)
}

const quoted = (text: string) => (/^[\w.-]+$/.test(text) ? text : `"${text.replace(/["\\]/g, '\\$&')}"`)

const node = (address: string, port: number | undefined) =>
  `"${address.includes(':') ? `[${address}]` : address}:${port}"`

export function removedPrefix(from: string, to: string): string {
  const [whole = '', rest = ''] = [from, to].map((path) => path.replace(/\/$/, ''))
  return whole.endsWith(rest) ? whole.slice(0, whole.length - rest.length) : ''
}

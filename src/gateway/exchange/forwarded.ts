// Forwarded and X-Forwarded-*: believed only from trusted proxies, and written only once some are named.
import type { HeaderRecord } from '../../core/headers.js'
import { itemsOf, valuesOf } from '../text/header-values.js'
import { type Downstream, withoutMapping } from './downstream.js'

type Part = 'for' | 'host' | 'port' | 'proto' | 'prefix'

interface ForwardingSettings {
  readonly forwarded: { readonly enabled: boolean; readonly by: { readonly enabled: boolean } }
  readonly xForwarded: Readonly<Record<'enabled' | `${Part}Enabled` | `${Part}Append`, boolean>>
}

/** The nearest address in X-Forwarded-For that is not a trusted proxy. Whatever stands before it, anyone could write. */
export function clientAddressOf(downstream: Downstream, trusted: RegExp | undefined): string {
  let address = downstream.address
  if (!trusted) return address
  const chain = itemsOf(downstream.incoming.headers as HeaderRecord, 'x-forwarded-for')
  while (chain.length > 0 && trusted.test(address)) address = withoutMapping(chain.pop())
  return address
}

export function dropForwarding(headers: HeaderRecord, trusted: boolean, settings: ForwardingSettings): void {
  if (headers.forwarded !== undefined && !(trusted && settings.forwarded.enabled)) delete headers.forwarded
  if (trusted && settings.xForwarded.enabled) return
  for (const name in headers) if (name.startsWith('x-forwarded-')) delete headers[name]
}

/** `from` and `to` are the path before and after the filters. */
export function addForwarding(
  headers: HeaderRecord,
  downstream: Downstream,
  { from, to }: { from: string; to: string },
  { forwarded, xForwarded }: ForwardingSettings,
): void {
  const { protocol, address, incoming } = downstream
  const { remotePort, localAddress, localPort } = incoming.socket
  const host = incoming.headers.host ?? ''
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

// How the keys of Spring Cloud Alibaba say that Nacos is reached, read as Nacos's Java client reads them.
import type { PropertyTree } from '../properties/property-tree.js'

export type Keys = Pick<PropertyTree, 'at'>

/** Newer releases also read the shorter prefix. */
export function nacosKeys(root: PropertyTree, section = ''): Keys {
  const at = (name: string) =>
    root.at(`spring.cloud.nacos.${section}${name}`).or(root.at(`spring.nacos.${section}${name}`))
  return { at }
}

/** `address` is the `server-addr` that counts for the section. */
export function nacosAddress(
  address: PropertyTree,
  section: Keys,
  root: PropertyTree,
): { serverAddr?: string; endpoint?: string; grpcTls?: boolean } {
  const endpoint = endpointOf(section)
  const given = address.text() ?? (endpoint ? undefined : '127.0.0.1:8848')
  const withPort = (each: string) => each.replace(/^\s*(\w+:\/\/(?:\[.*\]|[^/:\s]+))(?=\/|\s*$)/, '$1:8848')
  const serverAddr = given?.split(/[,;]/).map(withPort).join(',')
  // The scheme is about HTTP alone.
  const grpcTls =
    root.at('nacos.remote.client.rpc.tls.enable').flag() ?? (serverAddr?.includes('https://') ? false : undefined)
  return { ...(serverAddr && { serverAddr }), ...(endpoint && { endpoint }), ...(grpcTls !== undefined && { grpcTls }) }
}

function endpointOf(section: Keys): string | undefined {
  const text = (name: string) => section.at(name).text()
  const host = text('endpoint')
  if (!host) return undefined
  const port = /:\d+$/.test(host) ? '' : `:${text('endpoint-port') ?? 8080}`
  const context = text('endpoint-context-path') ?? text('context-path') ?? 'nacos'
  const path = `/${context}/${text('endpoint-cluster-name') ?? 'serverlist'}`.replace(/\/+/g, '/')
  const query = text('endpoint-query-params')
  return `${host}${port}${path}${query ? `?${query}` : ''}`
}

/** Spring's names and ours. Java signs only if it has both keys. */
export function accessKeyNames(section: Keys): Record<string, string> {
  const hasBoth = [section.at('access-key').text(), section.at('secret-key').text()].every(Boolean)
  return hasBoth
    ? { 'access-key': 'accessKey', 'secret-key': 'secretKey', 'signature-region-id': 'signatureRegionId' }
    : {}
}

import type { PropertyTree } from '../properties/property-tree.js'

const ONLY_ENDPOINT =
  "names an address server, which evenkeel does not ask. Give the servers' own addresses as server-addr"

/** Where a section of `spring.cloud.nacos` says that the servers are, read as Nacos's Java client reads it. */
export function nacosAddress(
  address: PropertyTree,
  endpoint: PropertyTree,
  root: PropertyTree,
): { serverAddr: string; grpcTls?: boolean } {
  const given = address.text()
  if (given === undefined) endpoint.parsed(() => undefined, ONLY_ENDPOINT)
  const withPort = (each: string) => each.replace(/^\s*(\w+:\/\/(?:\[.*\]|[^/:\s]+))(?=\/|\s*$)/, '$1:8848')
  const serverAddr = (given ?? '127.0.0.1:8848').split(/[,;]/).map(withPort).join(',')
  // The scheme is about HTTP alone.
  const grpcTls =
    root.at('nacos.remote.client.rpc.tls.enable').flag() ?? (serverAddr.includes('https://') ? false : undefined)
  return { serverAddr, ...(grpcTls !== undefined && { grpcTls }) }
}

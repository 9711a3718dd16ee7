// How the keys of Spring Cloud Consul say that its agent is reached.
import type { PropertyTree } from '../properties/property-tree.js'

/** `address` is a `host:port` that takes the place of the keys. */
export function consulUrl(consul: PropertyTree, address?: string): string {
  const name = consul.at('host').text() ?? 'localhost'
  const scheme = consul.at('scheme').text() ?? 'http'
  const port = consul.at('port').integer() ?? 8500
  const path = consul.at('path').text()?.replace(/^\/?/, '/') ?? ''
  if (address) return `${scheme}://${address}${path}`
  return `${name.includes('://') ? name : `${scheme}://${name}`}:${port}${path}`
}

/** The first that is set. As any key may be a variable, that includes `CONSUL_TOKEN`. */
export function consulToken(root: PropertyTree, section: 'discovery' | 'config'): PropertyTree {
  const usual = root.at('spring.cloud.consul.token')
  return (
    [root.at(`spring.cloud.consul.${section}.acl-token`), root.at('consul.token')].find((key) => key.text()) ?? usual
  )
}

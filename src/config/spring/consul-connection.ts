// How the keys of Spring Cloud Consul say that its agent is reached.
import type { PropertyTree } from '../properties/property-tree.js'

/** What follows `consul:` in an import, as in `host:port/a;b`. Each part may be missing. */
export function consulLocation(location: string): { host?: string; port?: string; contexts: string[] } {
  const [, host, port, path = ''] = /^(?:\/\/)?([^/]*?)(?::(\d+))?(?:\/(.*))?$/s.exec(location) ?? []
  return { host, port, contexts: path.split(';').filter((context) => /[^/]/.test(context)) }
}

/** The host and the port of an import's `location` take the place of the keys. */
export function consulUrl(consul: PropertyTree, location = ''): string {
  const given = consulLocation(location)
  const name = consul.at('host').text() ?? 'localhost'
  const scheme = consul.at('scheme').text() ?? 'http'
  const port = consul.at('port').integer() ?? 8500
  const path = consul.at('path').text()?.replace(/^\/?/, '/') ?? ''
  const host = given.host || name
  return `${host.includes('://') ? host : `${scheme}://${host}`}:${given.port ?? port}${path}`
}

/** The location of the first `consul:` import. Spring makes one client from it, which discovery uses too. */
export function importedLocation(root: PropertyTree): string | undefined {
  const imports = root.at('spring.config.import')
  const items = imports.items()
  const all = (items.length > 0 ? items : [imports]).flatMap((each) => each.textAsFarAsKnown.split(','))
  return all.map((each) => /^(?:optional:)?consul:(.*)/s.exec(each.trim())?.[1]).find((rest) => rest !== undefined)
}

/** The first that is set. As any key may be a variable, that includes `CONSUL_TOKEN`. */
export function consulToken(root: PropertyTree, section: 'discovery' | 'config'): PropertyTree {
  const [short, long] = [root.at('consul.token'), root.at('spring.cloud.consul.token')]
  // Spring's import and its discovery client ask for these two in opposite orders.
  const shared = section === 'config' ? [long, short] : [short, long]
  return [root.at(`spring.cloud.consul.${section}.acl-token`), ...shared].find((key) => key.text()) ?? long
}

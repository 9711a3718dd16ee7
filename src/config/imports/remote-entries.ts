// Which entries of Nacos and of a Config server a Spring application's keys ask for.
import { unescape as percentDecode } from 'node:querystring'
import { type Format, formatOf } from '../formats/parse.js'
import type { PropertyTree } from '../properties/property-tree.js'
import { accessKeyNames, type Keys, nacosAddress, nacosKeys } from '../spring/nacos-connection.js'

/** `options` are those of its source, not yet checked. */
export interface RemoteEntry {
  readonly kind: 'nacos' | 'configserver' | 'consul'
  readonly options: Readonly<Record<string, unknown>>
}

export interface RemoteRequest {
  readonly entry: RemoteEntry
  /** Whether the start goes on while its server does not answer. */
  readonly optional: boolean
  /** Whether it is usual for the entry not to exist. */
  readonly guessed?: boolean
  /** Whether it wins over the local files of a profile, too. */
  readonly preferred?: boolean
}

const STAYS_LIVE = 'every remote entry stays live'

/** `nacos:dataId?group=…`. */
export function nacosImport(root: PropertyTree, location: string, optional: boolean): RemoteRequest | undefined {
  const config = nacosKeys(root, 'config.')
  if (config.at('enabled').flag() === false) return undefined
  const [path = '', query] = location.split('?')
  const parameters = new URLSearchParams(query)
  const dataId = path.replace(/^\/+/, '')
  const group = parameters.get('group') ?? config.at('group').text()
  const preference = parameters.get('preference') ?? config.at('preference').text()
  const entry = nacosEntry(root, dataId, group, extensionOf(config))
  return { entry, optional, preferred: preference?.toLowerCase() === 'remote' }
}

/** What Nacos's starter reads without an import, weakest first: shared, extension, and the application's own entries. */
export function nacosDefaults(root: PropertyTree, profiles: readonly string[]): RemoteRequest[] {
  const config = nacosKeys(root, 'config.')
  if (config.at('enabled').flag() === false) return []
  const format = extensionOf(config)
  const listed = (key: string) =>
    config
      .at(key)
      .items()
      .flatMap((item) => {
        const dataId = item.at('data-id').text() ?? item.text()
        staysLive(item.at('refresh'))
        return dataId ? [nacosEntry(root, dataId, item.at('group').text(), 'properties')] : []
      })
  const inOneLine = (key: string) => config.at(key).text()?.split(',') ?? []
  const named = [
    ...['shared-dataids', 'shared-configs']
      .flatMap(inOneLine)
      .map((id) => nacosEntry(root, id.trim(), undefined, 'properties')),
    ...['shared-configs', 'ext-config', 'extension-configs'].flatMap(listed),
  ]
  config.at('refreshable-dataids').accept()

  const name = config.at('prefix').or(config.at('name')).or(root.at('spring.application.name')).text()
  const extension = config.at('file-extension').text() ?? 'properties'
  const ids = name ? [name, `${name}.${extension}`, ...profiles.map((each) => `${name}-${each}.${extension}`)] : []
  const own = ids.map((dataId) => nacosEntry(root, dataId, config.at('group').text(), format, format))
  return [
    ...named.map((entry) => ({ entry, optional: true })),
    ...own.map((entry) => ({ entry, optional: true, guessed: true })),
  ]
}

function nacosEntry(
  root: PropertyTree,
  dataId: string,
  group: string | undefined,
  usualFormat: Format,
  format = formatOf(dataId) ?? usualFormat,
): RemoteEntry {
  const nacos = nacosKeys(root)
  const config = nacosKeys(root, 'config.')
  const shared = (name: string) => config.at(name).or(nacos.at(name))
  config.at('import-check').accept()
  staysLive(config.at('refresh-enabled'))
  const options = {
    ...nacosAddress(shared('server-addr').or(nacos.at('discovery.server-addr')), config, root),
    ...Object.fromEntries(
      Object.entries(accessKeyNames(config)).map(([theirs, ours]) => [ours, config.at(theirs).text()]),
    ),
    contextPath: config.at('context-path').text(),
    username: shared('username').text(),
    password: shared('password').text(),
    timeout: config.at('timeout').text(),
    namespace: config.at('namespace').text(),
    group,
    dataId,
    format,
  }
  return { kind: 'nacos', options }
}

const extensionOf = (config: Keys) => formatOf(`.${config.at('file-extension').text()}`) ?? 'properties'

export function staysLive(refresh: PropertyTree): void {
  refresh.explain(STAYS_LIVE)
  refresh.acceptIf(true)
}

/** `location` is what follows `configserver:`, or `undefined` without an import. */
export function configServerRequest(
  root: PropertyTree,
  profiles: readonly string[],
  location: string | undefined,
  optional: boolean,
): RemoteRequest | undefined {
  const config = root.at('spring.cloud.config')
  if (config.at('enabled').flag() === false) return undefined
  const [given, query] = location?.split('?') ?? []
  const configured = config.at('uri').list()
  const addresses = given ? given.split(',') : configured.length > 0 ? configured : ['http://localhost:8888']
  const [, user, secret] = /\/\/([^/:@]*):([^/]*)@/.exec(addresses.join(' ')) ?? []
  const password = config.at('password').text() ?? (secret && percentDecode(secret))
  const headers = config
    .at('headers')
    .dottedEntries()
    .map(([name, value]) => [name, value.text()])
  const token = config.at('token').text()
  const ownProfiles = config.at('profile').list()
  const failsFast = config.at('fail-fast').flag() || new URLSearchParams(query).get('fail-fast') === 'true'
  config.at('import-check').accept()
  const options = {
    url: addresses.map((address) => address.replace(/\/\/[^/]*@/, '//')),
    application: config.at('name').or(root.at('spring.application.name')).text() ?? 'application',
    profiles: ownProfiles.length > 0 ? ownProfiles : profiles,
    label: config.at('label').text(),
    username: config.at('username').text() ?? (user ? percentDecode(user) : password && 'user'),
    password,
    headers: Object.fromEntries(token ? [...headers, ['x-config-token', token]] : headers),
    timeout: config.at('request-read-timeout').text()?.replace(/^0$/, '24d'),
  }
  return { entry: { kind: 'configserver', options }, optional: optional && !failsFast }
}

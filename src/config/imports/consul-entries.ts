// Which keys of Consul's store a Spring application's keys ask for.
import { canonicalKey } from '../../support/text/relaxed-binding.js'
import type { PropertyTree } from '../properties/property-tree.js'
import { consulLocation, consulToken, consulUrl } from '../spring/consul-connection.js'
import { type RemoteRequest, staysLive } from './remote-entries.js'

const FORMATS = ['keyvalue', 'yaml', 'properties', 'files'] as const
const FILE_ENDINGS = ['.yml', '.yaml', '.properties']
/** In seconds. Consul holds no query for longer. */
const LONGEST_WAIT = 600

/** Weakest first. `location` is what follows `consul:`, as in `host:port/a;b`. */
export function consulRequests(
  root: PropertyTree,
  profiles: readonly string[],
  location: string,
  optional: boolean,
): RemoteRequest[] {
  const consul = root.at('spring.cloud.consul')
  const config = consul.at('config')
  if ([consul, config].some((each) => each.at('enabled').flag() === false)) return []
  const parseFormat = (text: string) => FORMATS.find((name) => name === canonicalKey(text))
  const format = config.at('format').parsed(parseFormat, 'must be KEY_VALUE, YAML, PROPERTIES or FILES') ?? 'keyvalue'
  const dataKey = config.at('data-key').text() ?? 'data'
  const seconds = config.at('watch.wait-time').integer()
  const shared = {
    url: consulUrl(consul, location),
    token: consulToken(root, 'config').text(),
    ...(seconds && { wait: Math.min(seconds, LONGEST_WAIT) * 1000 }),
  }
  const failsFast = config.at('fail-fast').flag() ?? true
  config.at('import-check').accept()
  staysLive(config.at('watch.enabled'))

  const endings = { keyvalue: ['/'], yaml: [`/${dataKey}`], properties: [`/${dataKey}`], files: FILE_ENDINGS }[format]
  const kind = format === 'files' ? {} : { format: format === 'keyvalue' ? 'keys' : format }
  const { contexts: named } = consulLocation(location)
  const groups = named.length > 0 ? named.map((each) => ({ contexts: [each] })) : usualContexts(root, config, profiles)
  return groups.flatMap(({ contexts, isOfProfile }: Group) =>
    endings.flatMap((ending) =>
      contexts.map((context) => ({
        entry: { kind: 'consul', options: { ...shared, ...kind, key: withoutSpareSlashes(context) + ending } },
        optional: optional || !failsFast,
        // Of a context's three files, most do not exist.
        guessed: named.length === 0 || format === 'files',
        preferred: isOfProfile,
      })),
    ),
  )
}

/** Within a group, a file's ending counts for more than its context. */
interface Group {
  readonly contexts: readonly string[]
  readonly isOfProfile?: boolean
}

const withoutSpareSlashes = (context: string) => context.split('/').filter(Boolean).join('/')

function usualContexts(root: PropertyTree, config: PropertyTree, profiles: readonly string[]): Group[] {
  const given = config.at('prefixes').or(config.at('prefix'))
  const prefixes = given.exists ? given.list() : ['config']
  const separator = config.at('profile-separator').text() ?? ','
  const own = config.at('name').or(root.at('spring.application.name')).text() ?? 'application'
  const names = new Set([config.at('default-context').text() ?? 'application', own])
  return (prefixes.length > 0 ? prefixes : ['']).flatMap((prefix) =>
    [...names].flatMap((name) => [
      { contexts: [`${prefix}/${name}`] },
      { contexts: profiles.map((profile) => `${prefix}/${name}${separator}${profile}`), isOfProfile: true },
    ]),
  )
}

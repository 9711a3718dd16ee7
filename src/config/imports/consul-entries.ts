// Which keys of Consul's store a Spring application's keys ask for.
import { canonicalKey } from '../../support/text/relaxed-binding.js'
import type { PropertyTree } from '../properties/property-tree.js'
import { consulToken, consulUrl } from '../spring/consul-connection.js'
import { type RemoteRequest, staysLive } from './remote-entries.js'

const FORMATS = ['keyvalue', 'yaml', 'properties', 'files'] as const
const FILE_ENDINGS = ['.yaml', '.yml', '.properties']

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
  const [, address, named = ''] = /^(?:\/\/)?([^/]*)(?:\/(.*))?$/s.exec(location) ?? []
  const parseFormat = (text: string) => FORMATS.find((name) => name === canonicalKey(text))
  const format = config.at('format').parsed(parseFormat, 'must be KEY_VALUE, YAML, PROPERTIES or FILES') ?? 'keyvalue'
  const dataKey = config.at('data-key').text() ?? 'data'
  const seconds = config.at('watch.wait-time').integer()
  const shared = {
    url: consulUrl(consul, address),
    token: consulToken(root, 'config').text(),
    ...(seconds && { wait: seconds * 1000 }),
  }
  const failsFast = config.at('fail-fast').flag() ?? true
  config.at('import-check').accept()
  staysLive(config.at('watch.enabled'))

  const keysOf = (context: string): { key: string; format?: string }[] => {
    if (format === 'files') return (named ? [''] : FILE_ENDINGS).map((ending) => ({ key: context + ending }))
    return [format === 'keyvalue' ? { key: `${context}/`, format: 'keys' } : { key: `${context}/${dataKey}`, format }]
  }
  const contexts = named ? named.split(';') : usualContexts(root, config, profiles)
  return contexts
    .map((context) => context.split('/').filter(Boolean).join('/'))
    .filter(Boolean)
    .flatMap(keysOf)
    .map((where) => ({
      entry: { kind: 'consul', options: { ...shared, ...where } },
      optional: optional || !failsFast,
      guessed: !named,
    }))
}

function usualContexts(root: PropertyTree, config: PropertyTree, profiles: readonly string[]): string[] {
  const given = config.at('prefixes').or(config.at('prefix'))
  const prefixes = given.exists ? given.list() : ['config']
  const separator = config.at('profile-separator').text() ?? ','
  const own = config.at('name').or(root.at('spring.application.name')).text() ?? 'application'
  const names = new Set([config.at('default-context').text() ?? 'application', own])
  return (prefixes.length > 0 ? prefixes : ['']).flatMap((prefix) =>
    [...names].flatMap((name) =>
      [name, ...profiles.map((profile) => name + separator + profile)].map((each) => `${prefix}/${each}`),
    ),
  )
}

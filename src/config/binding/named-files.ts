import { dirname, join, resolve } from 'node:path'
import type { ConfigIssue } from '../../core/parse-options.js'
import { isRecord } from '../../support/schema.js'
import type { ReadFile } from '../imports/files.js'
import type { ConfigFileError } from '../problems.js'
import type { Key } from '../properties/property.js'
import type { Bound } from './bind.js'

const MATERIAL = ['ca', 'cert', 'key', 'pfx']
const CLASSPATH = 'classpath:'
/** Files that their source reads by itself. */
const DISCOVERY_PATHS = [
  ['snapshot', 'file'],
  ['kubernetes', 'kubeconfig'],
  ['kubernetes', 'tokenFile'],
  ['kubernetes', 'serviceAccount'],
] as const
const REMOTE_NAME = /^(?:nacos|consul|config-server):/

/**
 * Puts TLS material in the place of its path, and makes the snapshot's path absolute. A path starts from the folder of
 * the file in which it is written, or from the working directory for a remote entry. `classpath:` starts from
 * `classpath`.
 */
export async function resolveNamedFiles(
  { data, locate }: Bound,
  read: ReadFile,
  classpath = '',
): Promise<ConfigIssue[]> {
  const issues: ConfigIssue[] = []
  const absolute = (file: string, path: readonly Key[]) => {
    const holder = locate(path).place?.file ?? ''
    if (file.startsWith(CLASSPATH)) return resolve(join(classpath, file.slice(CLASSPATH.length)))
    return resolve(REMOTE_NAME.test(holder) ? '' : dirname(holder), file)
  }

  /** The gateway reads its own files, and knows no classpath. */
  const placeClasspath = (section: unknown): void => {
    if (!isRecord(section)) return
    for (const [key, value] of Object.entries(section)) {
      if (typeof value === 'string' && value.startsWith(CLASSPATH)) section[key] = absolute(value, [])
      else placeClasspath(value)
    }
  }
  placeClasspath(data.gateway)

  for (const [source, key] of DISCOVERY_PATHS) {
    const section = isRecord(data.discovery) && data.discovery[source]
    if (isRecord(section) && typeof section[key] === 'string')
      section[key] = absolute(section[key], ['discovery', source, key])
  }

  const load = async (value: unknown, path: readonly Key[]): Promise<unknown> => {
    if (Array.isArray(value)) return Promise.all(value.map((item, index) => load(item, [...path, index])))
    if (typeof value !== 'string' || value.includes('-----BEGIN')) return value
    // The path stays out of the message, as it may be a key that has lost its first line.
    const refuse = (reason = 'does not exist') => void issues.push({ path, message: `names a file that ${reason}` })
    const bytes = await read(absolute(value, path)).then(
      (found) => found ?? refuse(),
      ({ problems }: ConfigFileError) => refuse(problems[0]?.message),
    )
    return bytes && path.at(-1) !== 'pfx' ? bytes.toString() : (bytes ?? value)
  }

  const owners: [Key[], unknown][] = [[['defaults'], data.defaults]]
  for (const section of ['services', 'discovery']) {
    for (const [name, owner] of Object.entries(data[section] ?? {})) owners.push([[section, name], owner])
  }
  for (const [path, owner] of owners) {
    const tls = isRecord(owner) && owner.tls
    if (!isRecord(tls)) continue
    for (const key of MATERIAL) if (key in tls) tls[key] = await load(tls[key], [...path, 'tls', key])
  }
  return issues
}

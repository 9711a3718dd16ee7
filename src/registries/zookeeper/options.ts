import * as v from 'valibot'
import { oneOf, positiveDuration, strict, text } from '../../support/schema.js'
import { credentialEntries, registryEntries, withPairedCredentials } from '../adapter/options.js'

const NODE_NAME = /^(?!\.\.?$)[^/\p{Cc}\p{Cs}\p{Co}\u{fff0}-\u{10ffff}]+$/u

const isNodeName = (name: string) => NODE_NAME.test(name)

/** The names in a path, whatever its slashes. */
export const namesIn = (path: string) => path.split('/').filter(Boolean)

/** Splits `a:2181,b:2181/chroot`. */
export function parseConnectString(connectString: string): { servers: string[]; chroot: string[] } {
  const [servers = '', ...chroot] = connectString.trim().split('/')
  return { servers: servers.split(',').map((server) => server.trim()), chroot: chroot.filter(Boolean) }
}

function isConnectString(connectString: string): boolean {
  const { servers, chroot } = parseConnectString(connectString)
  const isServer = (server: string) => {
    const match = /^[\w.-]+(?::([1-9]\d*))?$/.exec(server)
    return match !== null && Number(match[1] ?? 0) <= 65_535
  }
  return servers.every(isServer) && chroot.every(isNodeName)
}

export const zookeeperOptionsSchema = v.pipe(
  withPairedCredentials(
    strict({
      ...registryEntries,
      connectString: v.pipe(
        text,
        v.check(isConnectString, 'must look like "zk1:2181,zk2:2181", with host names or IPv4 addresses'),
      ),
      root: v.optional(
        v.pipe(
          text,
          v.check((root) => namesIn(root).every(isNodeName), 'must be a path such as "/services"'),
        ),
        '/services',
      ),
      sessionTimeout: v.optional(positiveDuration, '30s'),
      ...credentialEntries,
      acl: v.optional(oneOf(['open', 'read-only', 'private']), 'open'),
    }),
  ),
  v.check(({ acl, username }) => acl === 'open' || username !== undefined, 'acl needs a username and a password'),
)

export type ZooKeeperSettings = v.InferOutput<typeof zookeeperOptionsSchema>

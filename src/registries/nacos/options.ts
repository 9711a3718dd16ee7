import * as v from 'valibot'
import { tlsSchema } from '../../support/net/tls.js'
import {
  dictionary,
  flag,
  list,
  oneOf,
  positiveDuration,
  section,
  strict,
  text,
  wholeNumber,
} from '../../support/schema.js'
import {
  addressList,
  credentialEntries,
  parseServerUrl,
  registryEntries,
  secretToken,
  timeoutEntry,
  withPairedCredentials,
} from '../adapter/options.js'

export const parseNacosAddress = (address: string) => parseServerUrl(address, 8848)

function isNacosAddress(address: string): boolean {
  const url = parseNacosAddress(address)
  return url !== undefined && !url.username && !url.password
}

/** How to reach Nacos, whether for naming or for config. */
export const nacosConnectionEntries = {
  serverAddr: v.optional(
    addressList(isNacosAddress, 'must be one or more addresses such as "nacos:8848", without credentials'),
  ),
  contextPath: v.optional(v.pipe(text, v.regex(/^[\w./-]+$/, 'must be a path such as "/nacos"')), '/nacos'),
  protocol: v.optional(oneOf(['auto', 'grpc', 'http']), 'auto'),
  grpcPortOffset: v.optional(wholeNumber(-65_534, 65_534), 1000),
  /** Default: whether the address is https. */
  grpcTls: v.optional(flag),
  ...credentialEntries,
  tls: v.optional(tlsSchema),
  timeout: timeoutEntry,
  /** An address server, which lists the servers. It wins over `serverAddr` once it has answered. */
  endpoint: v.optional(
    v.pipe(
      text,
      v.check(
        (given) => isNacosAddress(given.replace(/\?.*/, '')),
        'must be an address such as "nacos-list:8080", without credentials',
      ),
    ),
  ),
  accessKey: v.optional(secretToken),
  /** A key that was read from a file ends with a line break. */
  secretKey: v.optional(v.pipe(text, v.trim())),
  /** With it, requests are signed by version 4. */
  signatureRegionId: v.optional(text),
}

/** Refuses options that name no server, or half of a pair of credentials. */
export function withNacosChecks<Schema extends v.GenericSchema<unknown, NacosConnectionSettings>>(
  schema: Schema,
): Schema {
  type Settings = v.InferOutput<Schema>
  const hasServer = v.check<Settings, string>(
    ({ serverAddr, endpoint }) => !!(serverAddr ?? endpoint),
    'needs serverAddr, or an endpoint',
  )
  const hasBothKeys = v.check<Settings, string>(
    ({ accessKey, secretKey }) => !accessKey === !secretKey,
    'accessKey and secretKey must be given together',
  )
  return v.pipe(withPairedCredentials(schema), hasServer, hasBothKeys) as unknown as Schema
}

/** The options with `serverAddr`, and those with an address server in its place. */
export type WithServerAddr<Options> = Omit<Options, 'serverAddr'> & { serverAddr: string | readonly string[] }
export type WithEndpoint<Options> = Options & { endpoint: string }

export type NacosConnectionSettings = v.InferOutput<v.ObjectSchema<typeof nacosConnectionEntries, undefined>>

/** Nacos joins a group and a name with this, and reads whatever follows a second one as no part of either. */
export const GROUP_SEPARATOR = '@@'

const groupName = v.pipe(
  text,
  v.check((group) => !group.includes(GROUP_SEPARATOR), `must not hold "${GROUP_SEPARATOR}"`),
)
const clusterName = v.pipe(text, v.regex(/^[a-z\d-]+$/i, 'must hold only letters, digits and hyphens'))

export const nacosOptionsSchema = withNacosChecks(
  strict({
    ...registryEntries,
    ...nacosConnectionEntries,
    namespace: v.optional(text, 'public'),
    group: v.optional(groupName, 'DEFAULT_GROUP'),
    /** For single services, in place of the above. */
    services: v.optional(dictionary(section({ group: groupName })), {}),
    cluster: v.optional(clusterName, 'DEFAULT'),
    clusters: v.optional(list(clusterName), []),
    interval: v.optional(positiveDuration, '10s'),
    heartbeat: v.optional(positiveDuration, '5s'),
  }),
)

export type NacosSettings = v.InferOutput<typeof nacosOptionsSchema>

import { createRequire } from 'node:module'
import type { Configuration } from '../config/binding/interpret.js'
import type { ConfigProblem } from '../config/problems.js'
import type { ConfigIssue } from '../core/parse-options.js'

function isInstalled(name: string): boolean {
  try {
    return createRequire(import.meta.url).resolve(name) !== undefined
  } catch {
    return false
  }
}

/** Any one of `packages` will do. */
export function needs(path: ConfigIssue['path'], ...packages: [string, ...string[]]): ConfigIssue[] {
  const [first] = packages
  return packages.some(isInstalled)
    ? []
    : [{ path, message: `needs the package "${first}". Run: npm install ${first}` }]
}

export function missingForDiscovery({ discovery = {}, place }: Configuration): ConfigProblem[] {
  const { consul, zookeeper, nacos } = discovery
  const nacosNeeds = { auto: ['@grpc/grpc-js', 'nacos'], grpc: ['@grpc/grpc-js'], http: ['nacos'] } as const
  return [
    ...(consul ? needs(['discovery', 'consul', 'url'], 'consul') : []),
    ...(zookeeper ? needs(['discovery', 'zookeeper', 'connectString'], 'node-zookeeper-client') : []),
    ...(nacos
      ? needs(
          ['discovery', 'nacos', 'serverAddr'],
          ...(nacosNeeds[nacos.protocol ?? 'auto'] as readonly string[] as [string]),
        )
      : []),
  ].map(place)
}

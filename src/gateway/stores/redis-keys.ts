import type { RedisClient } from './redis-connection.js'

const SLOTS = 16_384

interface ClusterNode extends RedisClient {
  call(...command: string[]): Promise<unknown>
}

interface ClusterClient extends RedisClient {
  nodes(role: 'all'): ClusterNode[]
}

/** Every key with this prefix, or more than `limit` of them. It rejects rather than give a part. */
export async function keysWith(client: RedisClient, prefix: string, limit: number): Promise<Set<string>> {
  const found = new Set<string>()
  for (const server of 'nodes' in client ? await primariesOf(client as ClusterClient, prefix) : [client]) {
    let cursor = '0'
    do {
      const [next, keys] = await server.scan(cursor, 'MATCH', `${prefix}*`, 'COUNT', 1000)
      for (const key of keys) found.add(key)
      if (found.size > limit) return found
      cursor = next
    } while (cursor !== '0')
  }
  return found
}

/** SCAN sees one node. Each is asked what it serves, because the client's list lags behind a failover. */
async function primariesOf(cluster: ClusterClient, anyKey: string): Promise<RedisClient[]> {
  // A client that is still connecting knows no node, and holds this command until it does.
  await cluster.get(anyKey)
  const served = new Set<number>()
  const primaries: RedisClient[] = []
  const ask = async (node: ClusterNode) => {
    const own = /^.* myself,master .* connected(.*)$/m.exec(String(await node.call('CLUSTER', 'NODES')))?.[1] ?? ''
    for (const [, first, last = first] of own.matchAll(/ (\d+)(?:-(\d+))?/g))
      for (let slot = Number(first); slot <= Number(last); slot++) served.add(slot)
    if (own) primaries.push(node)
  }
  await Promise.allSettled(cluster.nodes('all').map(ask))
  if (served.size < SLOTS) throw new Error(`only ${served.size} of the Cluster's ${SLOTS} slots can be reached`)
  return primaries
}

import type { Environment } from '../../core/environment.js'
import type { Observable } from '../../support/rx.js'
import { isRecord } from '../../support/schema.js'
import type { RegistryEntry } from '../registration/entry.js'
import type { NacosHost } from './hosts.js'

/** Nacos's naming service over one of its two protocols. Names are case-sensitive here. */
export interface Naming {
  watch(name: string, group: string, environment: Environment): Observable<readonly NacosHost[]>
  /** Pages count from 1. */
  listPage(group: string, page: number, size: number): Promise<unknown>
  entry(group: string, wake: () => void): RegistryEntry
}

const PAGE_SIZE = 1000
const MAX_PAGES = 100

export async function listServices(naming: Naming, group: string): Promise<readonly string[]> {
  const names = new Set<string>()
  for (let page = 1; page <= MAX_PAGES; page++) {
    const found = (await naming.listPage(group, page, PAGE_SIZE)) ?? []
    if (!Array.isArray(found)) throw new Error("Nacos's answer is not a list of services")
    for (const name of found) names.add(String(name))
    if (found.length < PAGE_SIZE) break
  }
  return [...names]
}

export function hostsOf(serviceInfo: unknown): readonly NacosHost[] {
  const hosts = isRecord(serviceInfo) ? serviceInfo.hosts : undefined
  if (!Array.isArray(hosts)) throw new Error("Nacos's answer has no list of instances")
  return hosts
}

import { originOf, type ServiceInstance } from '../../core/instance.js'
import { ConfigError, type ConfigIssue } from '../../core/schema.js'
import { textOf } from '../adapter/answers.js'
import type { RegistryEntry } from '../registration/kept-registration.js'
import type { ConsulAgent } from './agent.js'
import { goDuration } from './blocking-query.js'
import type { ConsulSettings } from './options.js'

const DEFAULT_TTL = 30_000
/** Two beats in a row may be lost before the check turns critical. */
const BEATS_PER_TTL = 3.5
const MAX_META_PAIRS = 64
const MAX_META_VALUE_BYTES = 512
const META_KEY = /^(?!consul-)[\w-]{1,128}$/
const MAX_NATIVE_WEIGHT = 65_535

export function heartbeatOf({ check }: ConsulSettings): number {
  return check.path ? check.interval : (check.ttl ?? DEFAULT_TTL) / BEATS_PER_TTL
}

/** Consul would refuse these too, but in an update that would leave a change that can never be written. */
export function checkMeta(instance: ServiceInstance): void {
  const pairs = Object.entries(metaOf(instance))
  const issues: ConfigIssue[] = []
  const report = (message: string, ...key: string[]) => issues.push({ path: ['metadata', ...key], message })
  if (pairs.length > MAX_META_PAIRS) report(`must have at most ${MAX_META_PAIRS - 1} keys`)
  for (const [key, value] of pairs) {
    if (!META_KEY.test(key)) report('must be a key of up to 128 letters, digits, _ and -, not starting "consul-"', key)
    if (Buffer.byteLength(value) > MAX_META_VALUE_BYTES) report(`must be at most ${MAX_META_VALUE_BYTES} bytes`, key)
  }
  if (issues.length > 0) throw new ConfigError('registration for Consul', issues)
}

export function consulEntry(agent: ConsulAgent, { tags, check }: ConsulSettings): RegistryEntry {
  const idOf = (instance: ServiceInstance) => encodeURIComponent(instance.instanceId)

  return {
    async write(instance) {
      const body = {
        ID: instance.instanceId,
        Name: instance.serviceId,
        Address: instance.host,
        Port: instance.port,
        Tags: tags,
        Meta: metaOf(instance),
        Weights: { Passing: Math.min(Math.max(Math.round(instance.weight), 1), MAX_NATIVE_WEIGHT), Warning: 1 },
        Check: checkOf(instance, check),
      }
      // No `replace-existing-checks`: it would end maintenance, and delete the checks that operators have added.
      textOf('Consul', await agent.request({ method: 'PUT', path: '/agent/service/register', body }))
    },
    async renew(instance) {
      const answer = await agent.request(
        check.path
          ? { method: 'GET', path: `/agent/service/${idOf(instance)}` }
          : { method: 'PUT', path: `/agent/check/pass/service:${idOf(instance)}` },
      )
      // Older agents answer an unknown check with a 500.
      if (answer.status === 404 || answer.status === 500) return false
      textOf('Consul', answer)
      return true
    },
    async remove(instance) {
      const answer = await agent.request({ method: 'PUT', path: `/agent/service/deregister/${idOf(instance)}` })
      if (answer.status !== 404) textOf('Consul', answer)
    },
  }
}

function metaOf({ metadata, secure }: ServiceInstance): Record<string, string> {
  return { ...metadata, secure: String(secure) }
}

function checkOf(instance: ServiceInstance, check: ConsulSettings['check']): object {
  // A check starts as critical unless told otherwise, which would hide the instance until its first beat.
  const common = { Status: 'passing', DeregisterCriticalServiceAfter: goDuration(check.deregisterAfter) }
  if (!check.path) return { ...common, TTL: goDuration(check.ttl ?? DEFAULT_TTL) }
  return {
    ...common,
    HTTP: originOf(instance) + check.path,
    Interval: goDuration(check.interval),
    Timeout: goDuration(check.timeout),
    Header: Object.fromEntries(Object.entries(check.headers).map(([name, value]) => [name, [value]])),
    TLSSkipVerify: check.tlsSkipVerify,
  }
}

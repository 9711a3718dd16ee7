import { originOf, type ServiceInstance } from '../../core/instance.js'
import { ConfigError, type ConfigIssue } from '../../core/parse-options.js'
import type { Clock } from '../../support/time/clock.js'
import { jsonOf, textOf } from '../adapter/answers.js'
import type { EntryStatus, RegistryEntry } from '../registration/entry.js'
import type { ConsulAgent, ConsulRequest } from './agent.js'
import { goDuration } from './blocking-query.js'
import type { ConsulSettings } from './options.js'
import { probe } from './probe.js'

const DEFAULT_TTL = 30_000
/** Two beats in a row may be lost before the check turns critical. */
const BEATS_PER_TTL = 3.5
const MAX_META_PAIRS = 64
const MAX_META_VALUE_BYTES = 512
const META_KEY = /^(?!consul-)[\w-]{1,128}$/
const MAX_NATIVE_WEIGHT = 65_535
/** Tells our maintenance from an operator's, which only the operator ends. */
const OWN_MAINTENANCE = 'The service has taken itself out of service'

interface AgentCheck {
  readonly Status: string
  readonly Notes?: string
}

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

export function consulEntry(agent: ConsulAgent, { tags, check }: ConsulSettings, clock: Clock): RegistryEntry {
  const idOf = (instance: ServiceInstance) => encodeURIComponent(instance.instanceId)
  const put = async (path: string, query?: ConsulRequest['query']) =>
    textOf('Consul', await agent.request({ method: 'PUT', path, query }))
  const beat = (instance: ServiceInstance, status: EntryStatus) =>
    agent.request({
      method: 'PUT',
      path: `/agent/check/${status === 'down' ? 'fail' : 'pass'}/service:${idOf(instance)}`,
    })

  /** What the agent shows now, which may be an earlier process's doing. */
  async function checksOf({
    instanceId,
  }: ServiceInstance): Promise<Record<'own' | 'maintenance', AgentCheck | undefined>> {
    const query = { filter: `ServiceID == "${instanceId}"` }
    const answer = await agent.request({ method: 'GET', path: '/agent/checks', query })
    const checks = answer.status === 404 ? {} : Object(jsonOf('Consul', answer))
    return { own: checks[`service:${instanceId}`], maintenance: checks[`_service_maintenance:${instanceId}`] }
  }

  return {
    // The agent keeps the status of a check that it already has, and else takes ours until its first run.
    async write(instance, status) {
      // Nobody can tell an HTTP check its result, so there a failed health function is maintenance too.
      const isWithdrawn = status === 'out-of-service' || (status === 'down' && check.path !== undefined)
      const truth = check.path ? await probe(instance, check, clock) : status === 'down' ? 'critical' : 'passing'
      const { own, maintenance } = await checksOf(instance)
      if (check.path && own && truth && own.Status !== truth)
        await put(`/agent/check/deregister/service:${idOf(instance)}`)
      const body = {
        ID: instance.instanceId,
        Name: instance.serviceId,
        Address: instance.host,
        Port: instance.port,
        Tags: tags,
        Meta: metaOf(instance),
        Weights: { Passing: Math.min(Math.max(Math.round(instance.weight), 1), MAX_NATIVE_WEIGHT), Warning: 1 },
        // Maintenance can begin only once the service is there, and no call may come in between.
        Check: { ...checkOf(instance, check), Status: isWithdrawn && !own ? 'critical' : (truth ?? 'critical') },
      }
      // No `replace-existing-checks`: it would end maintenance, and delete the checks that operators have added.
      textOf('Consul', await agent.request({ method: 'PUT', path: '/agent/service/register', body }))
      const maintain = `/agent/service/maintenance/${idOf(instance)}`
      if (isWithdrawn) await put(maintain, { enable: 'true', reason: OWN_MAINTENANCE })
      else if (maintenance?.Notes === OWN_MAINTENANCE) await put(maintain, { enable: 'false' })
      if (!check.path) textOf('Consul', await beat(instance, status))
    },
    async renew(instance, status) {
      const answer = await (check.path
        ? agent.request({ method: 'GET', path: `/agent/service/${idOf(instance)}` })
        : beat(instance, status))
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
  const common = { DeregisterCriticalServiceAfter: goDuration(check.deregisterAfter) }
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

import type { ServiceInstance } from '../../core/instance.js'
import { type HttpAnswer, jsonOf, textOf } from '../adapter/answers.js'
import type { HttpRequest } from '../adapter/http-servers.js'
import type { RegistryEntry } from '../registration/entry.js'
import { toInfo } from './instance-info.js'
import type { EurekaSettings } from './options.js'

export type Ask = (request: HttpRequest) => Promise<HttpAnswer>

const STATUSES = { up: 'UP', down: 'DOWN', 'out-of-service': 'OUT_OF_SERVICE' }

export const appPath = (serviceId: string) => `/apps/${encodeURIComponent(serviceId.toUpperCase())}`

const pathOf = ({ serviceId, instanceId }: ServiceInstance) => `${appPath(serviceId)}/${encodeURIComponent(instanceId)}`

export function eurekaEntry(ask: Ask, settings: EurekaSettings): RegistryEntry {
  let changedAt = 0

  async function post(instance: ServiceInstance, status: string): Promise<void> {
    // Eureka says 204 to a record that is older than the one it has, and keeps its own.
    changedAt = Math.max(Date.now(), changedAt + 1)
    const body = JSON.stringify({ instance: toInfo(instance, status, settings, changedAt) })
    textOf('Eureka', await ask({ method: 'POST', path: appPath(instance.serviceId), body }))
  }

  /** Whether the server has kept an earlier status, and not because an operator has overridden it. */
  async function isStuck(instance: ServiceInstance, wanted: string): Promise<boolean> {
    const answer = await ask({ method: 'GET', path: pathOf(instance) }).catch(() => undefined)
    if (answer?.status !== 200 || !answer.text) return false
    const held = Object(Object(jsonOf('Eureka', answer)).instance)
    const { status = wanted, overriddenStatus = held.overriddenstatus ?? 'UNKNOWN' } = held
    return status !== wanted && overriddenStatus === 'UNKNOWN'
  }

  return {
    async write(instance, status) {
      await post(instance, STATUSES[status])
      // The server lets a record go between UP and OUT_OF_SERVICE only by way of DOWN. Its override would do too, but
      // that is the operators', and it outlives a crash.
      if (!(await isStuck(instance, STATUSES[status]))) return
      await post(instance, STATUSES.down)
      await post(instance, STATUSES[status])
    },
    async renew(instance, status) {
      // The timestamp makes a server that missed the last change answer 404 as well.
      const query = `status=${STATUSES[status]}&lastDirtyTimestamp=${changedAt}`
      const answer = await ask({ method: 'PUT', path: `${pathOf(instance)}?${query}` })
      if (answer.status === 404) return false
      textOf('Eureka', answer)
      return true
    },
    async remove(instance) {
      const answer = await ask({ method: 'DELETE', path: pathOf(instance) })
      if (answer.status !== 404) textOf('Eureka', answer)
    },
  }
}

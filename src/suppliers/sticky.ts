import type * as v from 'valibot'
import type { ServiceInstance } from '../core/instance.js'
import type { LoadBalancerRequest, PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { flag, section, token } from '../support/schema.js'
import { percentDecode } from '../support/text/percent.js'
import { orElse } from './lists.js'
import type { StageContext } from './stage-context.js'

export const stickySchema = section({
  /** Holds an `instanceId`. Default `sc-lb-instance-id`. */
  cookie: token,
  /** Add Set-Cookie to a response from another instance than the cookie names. Default true. */
  setCookie: flag,
  /** Also use a cookie named after the service. Default: true if another service could use the same `cookie`. */
  perService: flag,
})

type StickyOptions = v.InferOutput<typeof stickySchema>

const SPRING_COOKIE = 'sc-lb-instance-id'
/** An instance that is ejected as silent for less may only be collecting garbage, with its sessions intact. */
const LONGEST_PAUSE = 5000

export interface StickyCookie {
  read(request: LoadBalancerRequest): string | undefined
  /** The Set-Cookie values that a response from `instance` needs. */
  renewals(request: PickRequest, instance: ServiceInstance): string[]
}

export function sharesCookie(one: StickyOptions, other: StickyOptions | undefined): boolean {
  return other !== undefined && (one.cookie ?? SPRING_COOKIE) === (other.cookie ?? SPRING_COOKIE)
}

/** A browser keeps one cookie of a name for a host, so services behind one host each need a name of their own too. */
export function stickyCookie(options: StickyOptions, serviceId: string): StickyCookie {
  const { cookie = SPRING_COOKIE, setCookie = true, perService = false } = options
  const own = perService ? `${cookie}-${percentEncode(serviceId.toLowerCase(), /[^\w.-]+/g)}` : cookie
  const idIn = (request: LoadBalancerRequest, name: string) => percentDecode(request.cookie(name) ?? '') || undefined
  return {
    read: (request) => idIn(request, own) ?? (perService ? idIn(request, cookie) : undefined),
    renewals(request, { instanceId }) {
      if (!setCookie || request.keepsSession || idIn(request, own) === instanceId) return []
      // Only what a cookie cannot hold is encoded, so that Spring reads ordinary ids as they are.
      const value = percentEncode(instanceId, /[^!#$&-+\--:<-[\]-~]+/g)
      const names = perService && idIn(request, cookie) !== instanceId ? [cookie, own] : [own]
      return names.map((name) => `${name}=${value}; Path=/; HttpOnly; SameSite=Lax`)
    },
  }
}

function percentEncode(text: string, unsafe: RegExp): string {
  return text.replace(unsafe, (run) => Buffer.from(run).toString('hex').replace(/../g, '%$&'))
}

/** Keeps the instance that the request's cookie names, if it is still a candidate. */
export function sticky(
  delegate: ServiceInstanceListSupplier,
  cookie: StickyCookie,
  { lists, roster, clock }: StageContext,
): ServiceInstanceListSupplier {
  const withId = lists.index(({ instanceId }) => instanceId)
  const isPaused = (instance: ServiceInstance, request: PickRequest) => {
    const { healthy, breakers, ejectedAt = 0 } = roster.memberOf(instance) ?? {}
    if (!breakers?.reason) return request.fateAt(instance) === 'pending'
    return healthy === true && breakers.reason === 'silent' && clock.now() - ejectedAt < LONGEST_PAUSE
  }
  return {
    name: 'sticky',
    changes: delegate.changes,
    get(request: PickRequest) {
      const instances = delegate.get(request)
      const id = cookie.read(request) ?? ''
      const home = withId(instances, id)
      request.keepsSession = home.length === 0 && withId(request.lane, id).some((each) => isPaused(each, request))
      return orElse(home, instances)
    },
    whyDropped: () => 'the sticky cookie names another instance',
  }
}

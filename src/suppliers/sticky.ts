import type * as v from 'valibot'
import type { ServiceInstance } from '../core/instance.js'
import { percentDecode } from '../core/percent.js'
import type { LoadBalancerRequest } from '../core/request.js'
import { flag, section, token } from '../core/schema.js'
import { orElse } from './lists.js'
import type { Stage, StageContext } from './stage.js'

export const stickySchema = section({
  /** Holds an `instanceId`. Default `sc-lb-instance-id`. */
  cookie: token,
  /** Add Set-Cookie to a response from another instance than the cookie names. Default true. */
  setCookie: flag,
})

export interface StickyCookie {
  read(request: LoadBalancerRequest): string | undefined
  /** The Set-Cookie value that a response from `instance` needs, if any. */
  renewal(request: LoadBalancerRequest, instance: ServiceInstance): string | undefined
}

export function stickyCookie({
  cookie = 'sc-lb-instance-id',
  setCookie = true,
}: v.InferOutput<typeof stickySchema>): StickyCookie {
  const read = (request: LoadBalancerRequest) => percentDecode(request.cookie(cookie) ?? '') || undefined
  return {
    read,
    renewal(request, { instanceId }) {
      if (!setCookie || read(request) === instanceId) return undefined
      // Only what a cookie cannot hold is encoded, so that Spring reads ordinary ids as they are.
      const value = instanceId.replace(/[^!#$&-+\--:<-[\]-~]+/g, (unsafe) =>
        Buffer.from(unsafe).toString('hex').replace(/../g, '%$&'),
      )
      return `${cookie}=${value}; Path=/; HttpOnly; SameSite=Lax`
    },
  }
}

/** Keeps the instance that the request's cookie names, if it is still a candidate. */
export function sticky(cookie: StickyCookie, { lists }: StageContext): Stage {
  const withId = lists.index(({ instanceId }) => instanceId)
  return {
    narrow: (instances, request) => orElse(withId(instances, cookie.read(request) ?? ''), instances),
    whyDropped: () => 'the sticky cookie names another instance',
  }
}

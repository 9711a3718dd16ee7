// Servlet containers make a Location absolute with the address at which they were called, which is an instance's own.
import { type InstanceList, type ServiceInstance, urlOriginOf } from '../../core/instance.js'

const ABSOLUTE = /^(?:https?:)?\/\/[^/?#\\@]+(?=[/?#]|$)/i

/** Whether the URL's origin is that of one of the instances. `secure` says that they are all called over TLS. */
export function isInstanceOrigin(url: URL, instances: InstanceList, secure: boolean): boolean {
  const port = Number(url.port || (url.protocol === 'https:' ? 443 : 80))
  const isAt = (instance: ServiceInstance) => urlOriginOf(instance, secure || instance.secure) === url.origin
  return instances.some((instance) => instance.port === port && isAt(instance))
}

/** The path and query of a `location` that leads to one of the instances, byte for byte; `undefined` for any other. */
export function pathAtInstance(location: string, instances: InstanceList, secure: boolean): string | undefined {
  const [origin] = ABSOLUTE.exec(location) ?? []
  const url = origin && URL.parse(origin, secure ? 'https://base.invalid' : 'http://base.invalid')
  if (!url || !isInstanceOrigin(url, instances, secure)) return undefined
  return location.slice(origin.length).replace(/^\/?/, '/')
}

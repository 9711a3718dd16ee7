import type { Target } from '../../http/transport/transport.js'

export type RouteUri =
  | { readonly kind: 'service'; readonly target: Target }
  | { readonly kind: 'forward'; readonly path: string }
  /** `no://op`, for a route whose filters answer or choose the target. */
  | { readonly kind: 'none' }

const BALANCED = /^lb:(?:(https?|wss?):)?\/\/([\w.-]+)(?::\d+)?(?:[/?].*)?$/i
const SECURE = /^(https|wss)/i

/** The path of a proxied URI is ignored, as in Spring. Throws a `SyntaxError`, which never repeats the URI. */
export function parseRouteUri(given: string, balancedSchemes: readonly string[] = []): RouteUri {
  const [, own = ''] = /^([a-z][\w+.-]*):/i.exec(given) ?? []
  const isBalanced = balancedSchemes.some((each) => each.toLowerCase() === own.toLowerCase())
  const uri = withoutCredentials(isBalanced ? `lb${given.slice(own.length)}` : given)
  if (/^no:\/\//i.test(uri)) return { kind: 'none' }
  if (/^forward:/i.test(uri)) return { kind: 'forward', path: forwardPath(uri) }
  const [, scheme = '', serviceId] = BALANCED.exec(uri) ?? []
  if (serviceId) return { kind: 'service', target: { serviceId, secure: SECURE.test(scheme) } }
  const target = fixedTarget(URL.parse(uri))
  if (target) return { kind: 'service', target }
  if (/^(?!https?:|wss?:|lb:)[a-z][\w+.-]*:(?:wss?:)?\/\//i.test(uri))
    throw new SyntaxError(`if its scheme balances as lb:// does, list "${own}" in evenkeel.gateway.balancedSchemes`)
  throw new SyntaxError('it must be lb://service, lb:ws://service, http(s)://host, ws(s)://host or forward:/path')
}

export const withoutCredentials = (uri: string) => uri.replace(/(?<=^[\w+.:-]+\/\/)[^/?#]*@/, '')

export function forwardPath(uri: string): string {
  const path = /^forward:(?:\/\/(?=\/))?(\/[^?]*)/i.exec(uri)?.[1]
  if (path === undefined) throw new SyntaxError('it must be forward:/path')
  return path
}

/** A fixed address takes the options of the service that is named as its host is written. */
export function fixedTarget(url: URL | null): Target | undefined {
  if (!url || !/^(http|ws)s?:$/.test(url.protocol) || url.username || url.password) return undefined
  const secure = SECURE.test(url.protocol)
  return { serviceId: url.host, secure, url: `${secure ? 'https' : 'http'}://${url.host}` }
}

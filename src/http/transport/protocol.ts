import type { ServiceSettings } from '../../options/options.js'
import type { ServiceRequest } from '../request/service-request.js'

/** `either` offers both in the TLS handshake, and so means HTTP/1.1 to an instance without TLS. */
export type Protocol = 'http/1.1' | 'h2' | 'either'

export function protocolOf(request: ServiceRequest, { protocol }: ServiceSettings): Protocol {
  if (request.grpc) return 'h2'
  const wanted = protocol ?? (request.offersH2 ? 'either' : 'http/1.1')
  return wanted === 'http/1.1' || needsOwnConnection(request) ? 'http/1.1' : wanted
}

/** An HTTP/2 connection is shared, so it can neither be handed over nor be made to one request's orders. */
function needsOwnConnection({ upgrade, method, node }: ServiceRequest): boolean {
  if (upgrade || method === 'CONNECT') return true
  return node !== undefined && (node.agent !== undefined || Object.keys(node.options).length > 0)
}

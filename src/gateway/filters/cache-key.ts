// What keeps one cached response apart from another: the resource, the caller and the lane.
import { createHash } from 'node:crypto'
import { TLSSocket } from 'node:tls'
import { type InstanceList, instanceKey } from '../../core/instance.js'
import { perList } from '../../core/per-list.js'
import { BUCKET_HEADER } from '../../core/request.js'
import { isSecretName } from '../../core/secrets.js'
import type { Engine } from '../../engine/engine.js'
import type { Exchange } from '../exchange/exchange.js'

const NAMES_A_CALLER = /user(?!-agent)|tenant|account|principal|consumer|client-(?:id|cert)|role|e-?mail|jwt/
const NAMES_A_RESOURCE = /^(?:host|range|x-forwarded-prefix)$/

const matters = ([name]: [string, unknown]) =>
  isSecretName(name) || NAMES_A_CALLER.test(name) || NAMES_A_RESOURCE.test(name)

/** With the headers both as they came and as they are now, since a filter may have swapped a token for a user's id. */
export function requestKeyOf(exchange: Exchange): string {
  const { incoming, headers, publicOrigin, target, upstreamHost, path, query, principal } = exchange
  const { socket, url } = incoming
  const came = Object.entries(incoming.headers).filter(matters)
  const sent = Object.entries(headers).filter((entry) => matters(entry) || entry[1] !== incoming.headers[entry[0]])
  const certificate = socket instanceof TLSSocket ? socket.getPeerCertificate().fingerprint256 : undefined
  const parts = [publicOrigin, url, target, upstreamHost, path, query, principal, certificate, came.sort(), sent.sort()]
  return createHash('sha256').update(JSON.stringify(parts)).digest('base64')
}

/** A lane is known by its instances, whatever rule, hint, version or supplier has picked them. */
const digestOf = perList((lane: InstanceList) => ({
  text: createHash('sha256').update(lane.map(instanceKey).join('\n')).digest('base64'),
}))

/** The lane that the request would go to. */
export function laneAskedFor(engine: Engine, { target, method, path, query, headers, call }: Exchange): string {
  const plan = target && target.url === undefined ? engine.services.find(target.serviceId)?.plan : undefined
  if (!plan) return ''
  const { route, hashKey } = plan.policyFor(call)
  const request = plan.request({ method, path: `${path}?${query}`, headers }, engine.marks.scope, route, hashKey)
  const lane = plan.laneOf(request)
  // If a percentage was drawn here, the call must keep to that draw.
  if (lane && engine.marks.stamps) headers[BUCKET_HEADER] = String(request.stamp)
  return lane ? digestOf(lane).text : ''
}

/** The lane that has answered; `undefined` if that cannot be told, as after a forward to another route. */
export function laneServedBy({ target, downstream: { call } }: Exchange): string | undefined {
  if (!call) return ''
  const { instance } = call.whereabouts
  if (!target || !instance) return undefined
  const lane = call.plan.laneOf(call.request)
  return lane === undefined ? '' : lane.includes(instance) ? digestOf(lane).text : undefined
}

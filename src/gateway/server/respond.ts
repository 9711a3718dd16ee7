import type { ServerResponse } from 'node:http'
import type { HeldResponse } from '../../http/handlers/held-response.js'
import { isEventStream } from '../../support/net/event-stream.js'
import { REQUEST_ID } from '../exchange/downstream.js'
import type { Exchange } from '../exchange/exchange.js'
import { endToEnd } from '../exchange/hop-by-hop.js'
import type { Reply } from '../exchange/reply.js'
import type { GatewayPlan } from '../routes/loader.js'
import { overrule } from '../settings/cors.js'
import { ClientWriter } from './client-writer.js'
import { H2Response } from './h2/response.js'
import { H2Writer } from './h2/writer.js'
import { keptPrivate } from './private-answer.js'
import type { WriterHooks } from './writer-hooks.js'

/** Writes the reply to the client. If its head is invalid, this throws before anything is sent. */
export function respond(
  { downstream, identity }: Exchange,
  reply: Reply,
  { hops, settings }: GatewayPlan,
  hooks: WriterHooks,
): void {
  const { outgoing } = downstream
  const { status, headers, body } = reply
  if (downstream.corsHandled) overrule(headers)
  if (downstream.headers) Object.assign(headers, downstream.headers)
  const list = endToEnd(identity ? keptPrivate(status, headers) : headers, hops.response)
  if (downstream.sharesId && headers[REQUEST_ID] === undefined) list.push(REQUEST_ID, downstream.requestId)
  const whole = Buffer.isBuffer(body)
  // The answer to HEAD has the length of a body that is not there.
  const length =
    whole && (body.length > 0 || downstream.incoming.method !== 'HEAD') ? body.length : reply.declaredLength
  if (status === 101) list.push('connection', 'upgrade', 'upgrade', 'websocket')
  // Last, because Node garbles a non-ASCII Content-Disposition that follows it.
  else if (length !== undefined && status !== 204 && status !== 304) list.push('content-length', String(length))

  const timeout = settings.limits.clientTimeout
  if (outgoing instanceof H2Response)
    new H2Writer(downstream, outgoing, hooks, { timeout, hopByHop: hops.response }).send(reply, list)
  else {
    ;(outgoing as ServerResponse).writeHead(status, list)
    const writer = new ClientWriter(downstream, hooks, timeout, length !== undefined)
    if (whole) writer.end(body)
    else reply.streamTo(writer)
  }
  if (length === undefined && isEventStream(downstream.incoming.method, headers['content-type']))
    hooks.onEventStream(() => (body as HeldResponse).endHere())
}

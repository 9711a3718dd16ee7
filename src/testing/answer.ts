import { serviceError } from '../core/errors.js'
import type { ServiceInstance } from '../core/instance.js'
import { type RawHandler, toRawHandler } from '../http/handlers/handler.js'
import { streamSubstitute } from '../http/handlers/substitute.js'
import type { ServiceRequest } from '../http/request/service-request.js'
import type { Dispatch } from '../http/transport/transport.js'
import { type HeadersInput, joinHeaders, toHeaderRecord } from '../support/net/headers.js'

/** Answers one attempt. What is no Response is sent as JSON, `undefined` is a 204, and a throw is a broken connection. */
export type ServiceHandler = (request: Request, instance: ServiceInstance) => unknown

/** `handlers` has the services' names in lower case. */
export function answerFrom(handlers: ReadonlyMap<string, ServiceHandler>): Dispatch {
  return (request, handler) => {
    const reader = toRawHandler(handler)
    answer(handlers, request, reader).then(
      () => reader.onComplete([]),
      (error) => reader.onError(error),
    )
    return true
  }
}

async function answer(handlers: ReadonlyMap<string, ServiceHandler>, sent: ServiceRequest, reader: RawHandler) {
  const controller = new AbortController()
  const { signal } = controller
  const { method, path, body } = sent
  const instance = sent.balanced as ServiceInstance
  const { serviceId } = instance
  reader.onConnect((reason) => controller.abort(reason))
  const handle = handlers.get(serviceId.toLowerCase())
  if (!handle) throw serviceError('NO_INSTANCE', serviceId, 'has no handler. Give one to createTestBalancer().')
  if (sent.upgrade) throw serviceError('INVALID_ARGUMENT', serviceId, 'is a handler, which cannot take a WebSocket.')

  const request = new Request(`http://${serviceId}${path}`, {
    method,
    headers: joinHeaders(toHeaderRecord(sent.headers as HeadersInput)),
    body: method === 'GET' || method === 'HEAD' ? undefined : (body as RequestInit['body']),
    duplex: 'half',
    signal,
  })
  // A request's signal follows ours only for as long as the request is kept, and a handler may keep just the signal.
  signal.addEventListener('abort', () => request)
  const value = await handle(request, instance)
  await streamSubstitute(value === undefined ? new Response(null, { status: 204 }) : value, method, reader, signal)
}

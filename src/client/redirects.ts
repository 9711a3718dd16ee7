import { findRawHeader } from '../http/handlers/handler.js'
import { isInstanceOrigin } from '../http/transport/redirects.js'
import { invalidResponse } from './errors.js'
import { type Delivery, type Message, type RawResponse, sendMessage } from './send.js'

const REDIRECTS = new Set([301, 302, 303, 307, 308])
const MAX_REDIRECTS = 10
/** Stands for the service while a relative location is resolved. */
const HERE = 'http://service.invalid'

/** Follows redirects within the service. One that leads elsewhere is the answer, so that no credential goes there. */
export async function sendFollowingRedirects(delivery: Delivery, first: Message): Promise<RawResponse> {
  let message: Message | undefined = first
  for (let count = 0; ; count++) {
    const response = await sendMessage(delivery, message)
    if (!REDIRECTS.has(response.status) || delivery.plan.settings.followRedirects === false) return response
    message = redirected(delivery, message, response)
    if (!message) return response
    if (count === MAX_REDIRECTS)
      throw invalidResponse(delivery.subject, response.status, new RangeError(`it follows ${count} other redirects`))
  }
}

function redirected(delivery: Delivery, message: Message, { status, headers }: RawResponse): Message | undefined {
  const location = findRawHeader(headers, 'location')
  // A header's bytes were read as Latin-1, but a server that leaves a location unencoded writes UTF-8.
  const url = location && URL.parse(Buffer.from(location, 'latin1').toString(), HERE + message.path)
  if (!url || !isWithinService(delivery, url)) return undefined
  const path = url.pathname + url.search
  const { method, body } = message
  if (status === 303 ? method !== 'HEAD' : status < 303 && method === 'POST') {
    const kept = Object.entries(message.headers).filter(([name]) => !name.startsWith('content-'))
    return { method: 'GET', path, headers: Object.fromEntries(kept), body: undefined }
  }
  const isSpent = typeof body === 'object' && Symbol.asyncIterator in body
  return isSpent ? undefined : { ...message, path }
}

/** Tomcat, for one, makes locations absolute with the address at which it was called. */
function isWithinService({ engine, plan: { target } }: Delivery, url: URL): boolean {
  if (url.origin === HERE) return true
  if (target.url !== undefined) return url.origin === target.url
  if (url.origin === `http://${target.serviceId.toLowerCase()}`) return true
  return isInstanceOrigin(url, engine.services.get(target.serviceId).roster.known, target.secure)
}

import { authorityOf, type ServiceInstance } from '../../core/instance.js'
import { quote } from '../../support/text/quote.js'
import { codeOf } from '../../support/thrown.js'

export const PROTOCOL_MISMATCH = 'ERR_PROTOCOL_MISMATCH'

const ONLY_H2 = 'seems to speak only HTTP/2'

const subjectOf = (instance: ServiceInstance) => `${authorityOf(instance)} of service ${quote(instance.serviceId)}`

/** `what` reads on from the instance's name. */
export function notH2Error(instance: ServiceInstance, what: string, cause?: unknown): Error {
  const advice =
    "If it speaks only HTTP/1.1, turn HTTP/2 on in it, or remove protocol: 'h2' from the service's options."
  const error = new Error(`${subjectOf(instance)} ${what}. ${advice}`, cause === undefined ? undefined : { cause })
  return Object.assign(error, { code: PROTOCOL_MISMATCH })
}

/** The head of a SETTINGS or GOAWAY frame: a short length, the type, no flags and stream 0. */
const isFirstFrame = (bytes: Buffer) => /^0000..0[47]0{10}/.test(bytes.toString('hex', 0, 9))

/** Adds the remedy to the error of an HTTP/1.1 request, if that shows an instance which speaks only HTTP/2. */
export function adviseOnH2(error: unknown, instance: ServiceInstance, isOptionSet: boolean): void {
  if (!(error instanceof Error) || error.message.includes(ONLY_H2)) return
  // undici's parser and Node's each keep the bytes that they could not read.
  const { data, rawPacket = data } = error as { data?: unknown; rawPacket?: unknown }
  const answered = (typeof rawPacket === 'string' || Buffer.isBuffer(rawPacket)) && isFirstFrame(Buffer.from(rawPacket))
  if (!answered && codeOf(error) !== 'ERR_SSL_TLSV1_ALERT_NO_APPLICATION_PROTOCOL') return
  const advice = isOptionSet
    ? "protocol: 'h2' does not hold for a WebSocket, or for a request with an agent or connection options of its own"
    : "set protocol: 'h2' in the service's options"
  error.message += `. ${subjectOf(instance)} ${ONLY_H2}: ${advice}.`
  if (codeOf(error) === undefined) Object.assign(error, { code: PROTOCOL_MISMATCH })
}

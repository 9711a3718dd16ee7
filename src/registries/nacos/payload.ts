// Nacos wraps every gRPC message, which is JSON, in one protobuf envelope:
//   Payload { Metadata metadata = 2; Any body = 3 }    Any { bytes value = 2 }
//   Metadata { string type = 3; map<string, string> headers = 7; string clientIp = 8 }
import { isRecord } from '../../support/schema.js'

export interface NacosMessage {
  /** The name of the Java class, such as `InstanceRequest`. */
  readonly type: string
  readonly body: Readonly<Record<string, unknown>>
  /** This and `clientIp` are sent, but not read: no answer needs them. */
  readonly headers?: Readonly<Record<string, string>>
  readonly clientIp?: string
}

const VARINT = 0
const FIXED_64 = 1
const LENGTH_DELIMITED = 2
const FIXED_32 = 5

export function encodePayload({ type, body, headers = {}, clientIp }: NacosMessage): Buffer {
  const entries = Object.entries(headers).map(([key, value]) => field(7, field(1, key), field(2, value)))
  if (clientIp) entries.push(field(8, clientIp))
  return Buffer.concat([field(2, field(3, type), ...entries), field(3, field(2, JSON.stringify(body)))])
}

export function decodePayload(payload: Buffer): NacosMessage {
  const type = findField(findField(payload, 2), 3).toString()
  const body: unknown = JSON.parse(findField(findField(payload, 3), 2).toString())
  if (!isRecord(body)) throw new SyntaxError('the body of a message is not an object')
  return { type, body }
}

function field(number: number, ...parts: (Buffer | string)[]): Buffer {
  const content = Buffer.concat(parts.map((part) => Buffer.from(part)))
  return Buffer.concat([varint(number * 8 + LENGTH_DELIMITED), varint(content.length), content])
}

function varint(value: number): Buffer {
  const bytes: number[] = []
  let rest = value
  for (; rest > 0x7f; rest >>>= 7) bytes.push((rest & 0x7f) | 0x80)
  return Buffer.from([...bytes, rest])
}

/** The content of a length-delimited field. Every other field is stepped over. */
function findField(message: Buffer, number: number): Buffer {
  let offset = 0
  const take = (length: number) => {
    if (!(length <= message.length - offset)) throw new SyntaxError('a message is cut short')
    offset += length
    return message.subarray(offset - length, offset)
  }
  const takeVarint = () => {
    let value = 0
    for (let scale = 1; ; scale *= 0x80) {
      const byte = take(1).readUInt8()
      value += (byte & 0x7f) * scale
      if (byte < 0x80) return value
    }
  }

  while (offset < message.length) {
    const tag = takeVarint()
    const wireType = tag % 8
    if (wireType === LENGTH_DELIMITED) {
      const content = take(takeVarint())
      if (Math.floor(tag / 8) === number) return content
    } else if (wireType === VARINT) takeVarint()
    else if (wireType === FIXED_64) take(8)
    else if (wireType === FIXED_32) take(4)
    else throw new SyntaxError('a message has a field of an unknown kind')
  }
  throw new SyntaxError(`a message lacks field ${number}`)
}

// The snapshot file. Every version of the format that has been released must stay readable.

import { createInstance, type ServiceInstance } from '../../core/instance.js'
import { isRecord } from '../../support/schema.js'
import { unicodeEncodingOf } from '../../support/text/encoding.js'
import { quote } from '../../support/text/quote.js'
import { messageOf } from '../../support/thrown.js'

export interface SavedList {
  /** When the registry last confirmed the list, in milliseconds since 1970. */
  readonly confirmedAt: number
  readonly instances: readonly ServiceInstance[]
}

/** By the service's name in lower case. */
export type SavedLists = Map<string, SavedList>

const FORMAT = 'evenkeel-snapshot'
const VERSION = 1

export class NewerSnapshotError extends Error {}

export function formatSnapshot(lists: SavedLists): string {
  const services = [...lists].map(([name, { confirmedAt, instances }]) => [
    name,
    {
      confirmedAt: new Date(confirmedAt).toISOString(),
      instances: instances.map(({ instanceId, host, port, secure, weight, metadata }) => ({
        instanceId,
        host,
        port,
        secure,
        weight,
        metadata,
      })),
    },
  ])
  return `${JSON.stringify({ format: FORMAT, version: VERSION, services: Object.fromEntries(services) }, null, 2)}\n`
}

/** All or nothing: a file that is damaged in one place is not trusted in another. */
export function parseSnapshot(bytes: Uint8Array): SavedLists {
  const document = parseJson(bytes)
  if (!isRecord(document) || document.format !== FORMAT) throw new Error(`its "format" is not "${FORMAT}"`)
  if (typeof document.version === 'number' && document.version > VERSION) {
    throw new NewerSnapshotError(`it has version ${document.version}, and this evenkeel reads up to ${VERSION}`)
  }
  if (document.version !== VERSION || !isRecord(document.services))
    throw new Error('it needs a number in "version" and an object in "services"')
  return new Map(Object.entries(document.services).map(([name, saved]) => [name.toLowerCase(), parseList(name, saved)]))
}

function parseList(name: string, saved: unknown): SavedList {
  const confirmedAt =
    isRecord(saved) && typeof saved.confirmedAt === 'string' ? Date.parse(saved.confirmedAt) : Number.NaN
  if (!isRecord(saved) || Number.isNaN(confirmedAt) || !Array.isArray(saved.instances)) {
    throw new Error(`the service ${quote(name)} needs a time in "confirmedAt" and a list in "instances"`)
  }
  return { confirmedAt, instances: Object.freeze(saved.instances.map((instance) => createInstance(name, instance))) }
}

// An operator may have edited the file during an outage, with an editor that adds a byte-order mark or saves UTF-16.
function parseJson(bytes: Uint8Array): unknown {
  try {
    return JSON.parse(new TextDecoder(unicodeEncodingOf(bytes), { fatal: true }).decode(bytes))
  } catch (error) {
    throw new Error(`it is not JSON in UTF-8 or UTF-16 (${messageOf(error).replace(/, (\.\.\.)?".*/s, '')})`)
  }
}

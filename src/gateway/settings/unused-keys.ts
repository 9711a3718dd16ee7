import { isRecord } from '../../support/schema.js'
import { canonicalKey } from '../../support/text/relaxed-binding.js'
import { respell } from './relaxed.js'

/** These ask for what the gateway does anyway. */
const ALREADY_SO = /^(?:(?:(?:filter|predicate|globalfilter)\.[^.]+\.)?enabled=true|server\.shutdown=graceful)$/

/** Spring has these features and the gateway has not, so to switch one off is to ask for nothing. */
const ONLY_SPRINGS = /^(?:server|httpclient|httpserver|observability)(?:\.|$)/

const isOff = (given: unknown) => /^false$/i.test(String(isRecord(given) ? given.enabled : given))

/** The paths of the keys that were `given`, and of which nothing is left in the `settings` read from them. */
export function unusedKeys(given: unknown, settings: unknown, at: readonly string[] = []): string[][] {
  if (settings === undefined && isOff(given) && ONLY_SPRINGS.test(at.map(canonicalKey).join('.'))) return []
  if (!isRecord(given)) {
    const isUsed = settings !== undefined || ALREADY_SO.test(`${at.map(canonicalKey).join('.')}=${given}`)
    return isUsed ? [] : [[...at]]
  }
  if (settings !== undefined && !isRecord(settings)) return []
  const known = settings ?? {}
  const entries = Object.entries(respell(given, Object.keys(known)) as object)
  return entries.flatMap(([key, value]) => unusedKeys(value, known[key], [...at, key]))
}

// How new options combine with the ones in force.

import { ConfigError } from '../core/parse-options.js'
import type { Observable } from '../support/rx.js'
import { isRecord, notAnObject } from '../support/schema.js'
import type { LoadBalancerOptions, ServiceOptions } from './options.js'
import { optionsSchema } from './options.js'

const FIXED_KEYS = ['logger', 'clock', 'random'] as const

/** Each key that is given replaces the one in force. So does each service, and `null` removes one. */
export type OptionsUpdate = Partial<Omit<LoadBalancerOptions, 'services'>> & {
  readonly services?: Readonly<Record<string, ServiceOptions | null>>
}

/** Each value is the whole of a configuration. An `Error` value reports a version that could not be read. */
export type OptionsStream = Observable<Partial<LoadBalancerOptions> | Error>

export type OptionsSource = OptionsStream | { watch(current: LoadBalancerOptions): OptionsStream }

/** Marks a source whose options live on a server. Until it has spoken, the options in force are not the whole story. */
export const REMOTE = Symbol.for('evenkeel.remote-source')

/** Marks an `Error` among a source's values as a lost server, which the source is itself trying to reach again. */
export const UNAVAILABLE = Symbol.for('evenkeel.source-unavailable')

/** Under this, a document may say where it was read, for the log. */
export const ORIGIN = Symbol.for('evenkeel.document-origin')

export function withUpdate(current: LoadBalancerOptions, update: OptionsUpdate): LoadBalancerOptions {
  checkChangeable(current, update)
  const { services: changes = {} } = update
  if (!isRecord(changes)) throw new ConfigError('options', [{ path: ['services'], message: notAnObject() }])
  const changed = new Set(Object.keys(changes).map((name) => name.toLowerCase()))
  const kept = Object.entries(current.services ?? {}).filter(([name]) => !changed.has(name.toLowerCase()))
  const given = Object.entries(changes).filter((entry): entry is [string, ServiceOptions] => entry[1] !== null)
  return {
    ...current,
    ...update,
    discovery: update.discovery ?? current.discovery,
    services: Object.fromEntries([...kept, ...given]),
  }
}

/** What a document leaves out is removed, except for what only code can supply. */
export function withDocument(
  current: LoadBalancerOptions,
  document: Partial<LoadBalancerOptions>,
): LoadBalancerOptions {
  checkChangeable(current, document)
  const { discovery, logger, clock, random } = current
  const next = { logger, clock, random, ...document, discovery: document.discovery ?? discovery }
  next.defaults = keepCode(current.defaults, document.defaults)
  const { services = {} } = document
  if (!isRecord(services)) return next
  next.services = { ...services }
  for (const [oldName, old] of Object.entries(current.services ?? {})) {
    const name = Object.keys(services).find((other) => other.toLowerCase() === oldName.toLowerCase()) ?? oldName
    const merged = keepCode(old, services[name])
    if (merged !== undefined) next.services[name] = merged
  }
  return next
}

function keepCode(old: ServiceOptions | undefined, next: ServiceOptions | undefined): ServiceOptions | undefined {
  const { hooks, transformers, fallback } = old ?? {}
  const code = {
    ...(hooks && { hooks }),
    ...(transformers && { transformers }),
    ...(typeof fallback === 'function' && { fallback }),
  }
  return Object.keys(code).length > 0 && (next === undefined || isRecord(next)) ? { ...code, ...next } : next
}

function checkChangeable(current: LoadBalancerOptions, given: OptionsUpdate): void {
  if (!isRecord(given)) throw new ConfigError('options', [{ path: [], message: notAnObject(optionsSchema.entries) }])
  const changed = FIXED_KEYS.filter((key) => key in given && given[key] !== current[key])
  if (changed.length === 0) return
  throw new ConfigError(
    'options',
    changed.map((key) => ({ path: [key], message: 'cannot change while the balancer runs' })),
  )
}

import type { Target } from '../http/transport/transport.js'
import { overlay } from '../options/layers.js'
import type { CallOptions } from '../options/options.js'
import { ACCEPTED_ENCODINGS } from './compression.js'
import type { Definition } from './endpoint.js'
import type { ClientSettings } from './settings.js'
import { encodeLiteral } from './template.js'

/** One endpoint under one version of the settings. A call keeps its plan to its end, so an update is atomic. */
export interface EndpointPlan {
  readonly settings: ClientSettings
  readonly target: Target
  readonly prefix: string
  readonly route: string
  readonly headers: readonly [string, readonly string[]][]
  /** The settings' query parameters, less those that the template has. */
  readonly query: readonly [string, unknown][]
  /** Frozen, so that the engine reads it only once. */
  readonly overrides: CallOptions
  readonly maxBytes: number
}

export function planOf(serviceId: string, definition: Definition, settings: ClientSettings): EndpointPlan {
  const { template, accept, contentType, timeout, retry, hedge, idempotent } = definition
  const url = settings.url === undefined ? undefined : new URL(settings.url)
  const prefix = [url?.pathname ?? '', settings.path ?? '']
    .flatMap((path) => path.split('/').filter(Boolean))
    .map((segment) => `/${encodeLiteral(segment)}`)
    .join('')
  const route = prefix + template.route || '/'
  const fixed = new URLSearchParams(template.query)
  const layers = [{ timeout: settings.timeout }, { timeout, retry, hedge, idempotent }]
  return {
    settings,
    target: { serviceId, secure: false, url: url?.origin },
    prefix,
    route,
    headers: Object.entries({
      accept: ['*/*'],
      ...(settings.compression?.response && { 'accept-encoding': [ACCEPTED_ENCODINGS] }),
      ...settings.headers,
      ...(accept && { accept: [accept] }),
      ...(contentType && { 'content-type': [contentType] }),
    }),
    query: Object.entries(settings.query ?? {}).filter(([name]) => !fixed.has(name)),
    overrides: Object.freeze(layers.reduce<CallOptions>(overlay, { route })),
    maxBytes: settings.maxResponseBytes ?? 32 * 1024 * 1024,
  }
}

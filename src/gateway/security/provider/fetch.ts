import { createHash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { messageOf } from '../../../support/thrown.js'
import type { Clock } from '../../../support/time/clock.js'
import { GatewayError } from '../../errors.js'

export const PROVIDER_TIMEOUT = 5000
const MAX_ANSWER_BYTES = 1024 * 1024
/** Any client can make us ask, so a request that has just failed is not made again for this long. */
const PAUSE_AFTER_FAILURE = 1000
const MAX_PAUSED_REQUESTS = 1000
const COME_BACK_LATER = [408, 429]

/** Usually only a 5xx or a request to come back later is a failure, as OAuth2 gives its refusals with a 400. */
export type ProviderFetch = (url: string, init: RequestInit, accepts?: 'only-200') => Promise<Response>

/** The identity provider could not say. That is no fault of the caller's. */
export class ProviderDown extends GatewayError {
  constructor(what: string, cause: unknown) {
    super(503, `${what}: ${summaryOf(cause)}`)
  }
}

/** Messages only. The other members of a library's error hold requests and answers, with their tokens. */
export function summaryOf(error: unknown): string {
  const { cause, error: code } = Object(error) as { cause?: unknown; error?: unknown }
  const details = [
    typeof code === 'string' && /^\w{1,40}$/.test(code) && code,
    cause instanceof Error && messageOf(cause),
  ]
  return [messageOf(error), ...details.filter(Boolean)].join(': ')
}

/** How the libraries reach an identity provider: with a limit on time and size, and a pause after a failure. */
export function providerFetch(clock: Clock): ProviderFetch {
  const failures = new LRUCache<string, { readonly until: number; readonly error: Error }>({ max: MAX_PAUSED_REQUESTS })
  return async (url, init, accepts) => {
    const { origin, pathname } = new URL(url)
    const endpoint = origin + pathname
    // A token that upsets the provider must not keep other callers from it.
    const request = createHash('sha256')
      .update(`${endpoint} ${init.body} ${new Headers(init.headers).get('authorization')}`)
      .digest('base64')
    const failure = failures.get(request)
    if (failure && clock.now() < failure.until) throw failure.error
    try {
      const response = await fetch(url, { ...init, redirect: 'manual', signal: AbortSignal.timeout(PROVIDER_TIMEOUT) })
      const body = await readLimited(response)
      const { status } = response
      if (accepts ? status !== 200 : status >= 500 || COME_BACK_LATER.includes(status))
        throw new Error(`it answered ${status}`)
      return new Response(body.length > 0 ? body : null, response)
    } catch (cause) {
      const error = new Error(`${endpoint} failed: ${summaryOf(cause)}`)
      failures.set(request, { until: clock.now() + PAUSE_AFTER_FAILURE, error })
      throw error
    }
  }
}

async function readLimited({ body }: Response): Promise<Buffer> {
  const chunks: Uint8Array[] = []
  let size = 0
  for await (const chunk of body ?? []) {
    size += chunk.length
    if (size > MAX_ANSWER_BYTES) throw new Error('its answer is larger than 1 MiB')
    chunks.push(chunk)
  }
  return Buffer.concat(chunks)
}

/** Runs `make` once, however many wait for it, and again only after it has failed. */
export function untilItWorks<T>(make: () => Promise<T>): () => Promise<T> {
  let made: Promise<T> | undefined
  return () => {
    made ??= make().catch((error) => {
      made = undefined
      throw error
    })
    return made
  }
}

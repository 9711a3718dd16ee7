import { isDeepStrictEqual } from 'node:util'
import { throttledWarning } from '../../core/logger.js'
import type { Runtime } from '../factories/factory.js'
import { keepsSessionsInRedis, type SecuritySettings } from '../settings/security.js'
import type { GatewaySettings } from '../settings/settings.js'
import { memorySessions, redisSessions, type SessionStore } from '../stores/sessions.js'
import { AccessControl } from './access-control.js'
import { loadJose, loadOpenId } from './provider/peers.js'
import { type Providers, providersOf } from './providers.js'

/** The optional packages that the settings need. */
export function peersFor({ oauth2 }: SecuritySettings): ('jose' | 'openid-client')[] {
  const { jwt, opaquetoken } = oauth2.resourceserver
  const needsClient = opaquetoken || Object.keys(oauth2.client.registration).length > 0
  return [...(jwt ? (['jose'] as const) : []), ...(needsClient ? (['openid-client'] as const) : [])]
}

/** The access control of each version of the settings. Keys and checked tokens last while the providers' settings do, and sessions beyond them. */
export class Security {
  readonly #runtime: Runtime
  readonly #bySettings = new WeakMap<GatewaySettings, AccessControl>()
  #latest: { readonly madeOf: unknown; readonly access: AccessControl } | undefined
  #providers: { readonly madeOf: unknown; readonly providers: Providers } | undefined
  #memory: SessionStore | undefined

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  accessControlFor(settings: GatewaySettings): AccessControl | undefined {
    const { security, basePath, path } = settings
    if (!security) return undefined
    const known = this.#bySettings.get(settings)
    if (known) return known
    const madeOf = [security, basePath, path]
    if (!this.#latest || !isDeepStrictEqual(this.#latest.madeOf, madeOf))
      this.#latest = {
        madeOf,
        access: new AccessControl(
          security,
          settings,
          this.#providersFor(security),
          this.#storeFor(security),
          this.#runtime.environment,
        ),
      }
    this.#bySettings.set(settings, this.#latest.access)
    return this.#latest.access
  }

  /** Rejects if a package is missing. No provider is asked yet, so one that is down does not stop the start. */
  async prepare({ security }: GatewaySettings): Promise<void> {
    for (const name of security ? peersFor(security) : []) await (name === 'jose' ? loadJose() : loadOpenId())
  }

  #providersFor({ oauth2 }: SecuritySettings): Providers {
    if (!this.#providers || !isDeepStrictEqual(this.#providers.madeOf, oauth2))
      this.#providers = { madeOf: oauth2, providers: providersOf(oauth2, this.#runtime.environment.clock) }
    return this.#providers.providers
  }

  #storeFor(security: SecuritySettings): SessionStore {
    const { redis, environment } = this.#runtime
    if (redis && keepsSessionsInRedis(security, true)) return redisSessions(redis)
    const warn = throttledWarning(environment.log, environment.clock)
    const onFull = () =>
      warn('ended the least recently used session to make room. Raise security.session.maxSessions, or use Redis')
    this.#memory ??= memorySessions(security.session.maxSessions, environment.clock, onFull)
    return this.#memory
  }
}

import type { IntrospectionSettings } from '../../settings/security.js'
import { authoritiesIn, callerFrom } from '../provider/claims.js'
import { configure } from '../provider/configuration.js'
import { ProviderDown, type ProviderFetch, untilItWorks } from '../provider/fetch.js'
import { loadOpenId } from '../provider/peers.js'
import type { TokenCheck } from './bearer-tokens.js'

const SCOPES = { authoritiesClaimName: 'scope', authorityPrefix: 'SCOPE_' }

export function introspectionCheck(settings: IntrospectionSettings, fetch: ProviderFetch): TokenCheck {
  const server = { issuer: settings.introspectionUri, introspection_endpoint: settings.introspectionUri }
  const configuration = untilItWorks(() => configure(server, settings, fetch))
  return async (token) => {
    const { tokenIntrospection } = await loadOpenId()
    const claims = await tokenIntrospection(await configuration(), token, { token_type_hint: 'access_token' }).catch(
      (error) => {
        throw new ProviderDown('The token cannot be introspected', error)
      },
    )
    if (claims.active !== true) return 'The token is not active'
    return {
      caller: callerFrom({ ...claims }, 'sub', authoritiesIn(claims, SCOPES) ?? []),
      endsAt: typeof claims.exp === 'number' ? claims.exp * 1000 : Number.POSITIVE_INFINITY,
    }
  }
}

import type { TokenEndpointResponse } from 'openid-client'

/** As in Spring, a token is renewed when it has less than this left. One that names no end is renewed this often. */
const RENEWAL_MARGIN = 60_000

/** Sessions in Redis hold these, so a new member must be optional. */
export interface Tokens {
  readonly access: string
  readonly refresh: string | undefined
  /** The provider wants it back at a logout. */
  readonly id?: string | undefined
  /** In milliseconds since the epoch. */
  readonly renewAt: number | undefined
  readonly endsAt: number | undefined
}

export function tokensOf(response: TokenEndpointResponse, earlier?: Tokens): Tokens {
  const { access_token: access, refresh_token: refresh = earlier?.refresh, id_token: id = earlier?.id } = response
  const now = Date.now()
  if (response.expires_in === undefined)
    return { access, refresh, id, endsAt: undefined, renewAt: now + RENEWAL_MARGIN }
  const lifetime = response.expires_in * 1000
  // A token that lives under two minutes would otherwise be renewed for every request.
  return {
    access,
    refresh,
    id,
    endsAt: now + lifetime,
    renewAt: now + lifetime - Math.min(RENEWAL_MARGIN, lifetime / 2),
  }
}

export const isDue = (time: number | undefined) => time !== undefined && Date.now() >= time

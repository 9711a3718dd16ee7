import { createRequire } from 'node:module'
import type * as Jose from 'jose'
import type * as OpenId from 'openid-client'
import { loadPeer } from '../../../core/optional-peer.js'
import { untilItWorks } from './fetch.js'

/** A login needs only openid-client, whose own jose a strict package manager keeps out of our sight. */
function joseOfOpenId(): typeof Jose {
  return createRequire(createRequire(import.meta.url).resolve('openid-client'))('jose')
}

export const loadJose = untilItWorks(() =>
  loadPeer<typeof Jose>('jose', 'Checking a JWT', () => import('jose')).catch((error) => {
    try {
      return joseOfOpenId()
    } catch {
      throw error
    }
  }),
)

export const loadOpenId = untilItWorks(() =>
  loadPeer<typeof OpenId>('openid-client', 'An OAuth2 client or introspection', () => import('openid-client')),
)

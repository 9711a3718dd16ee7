import type * as Jose from 'jose'
import type * as OpenId from 'openid-client'
import { loadPeer } from '../../core/optional-peer.js'
import { untilItWorks } from './provider-fetch.js'

export const loadJose = untilItWorks(() => loadPeer<typeof Jose>('jose', 'Checking a JWT', () => import('jose')))

export const loadOpenId = untilItWorks(() =>
  loadPeer<typeof OpenId>('openid-client', 'An OAuth2 client or introspection', () => import('openid-client')),
)

// A provider signs, and reports as active, more kinds of token than those that let their bearer in.
import { createHash } from 'node:crypto'
import type { Socket } from 'node:net'
import { TLSSocket } from 'node:tls'
import type { Claims } from '../provider/claims.js'

/** RFC 9068's type, a vendor's variant of it, and those that say nothing of a token's use. */
const ACCESS_TYPE = /^(?:application\/)?(?:jwt|jose|bearer|(?:[\w-]+-)?at\+jwt)$/i
/** How Keycloak, Cognito and introspection name the other kinds. */
const KIND_CLAIMS = ['typ', 'token_use', 'token_type']
const OTHER_KIND = /^(?:id|refresh|offline|logout|dpop)(?:[ _-]?token)?$/i
/** Only a logout token or an ID token has one of these. */
const OTHER_CLAIMS = ['events', 'at_hash', 'c_hash']
const CERTIFICATE = 'x5t#S256'

export function whyNoAccessToken(claims: Claims, type = 'JWT'): string | undefined {
  const has = (name: string) => claims[name] !== undefined
  // Some providers copy the login's nonce into the access token, which then has a scope too.
  const isIdToken = has('nonce') && !has('scope') && !has('scp') && !/at\+jwt$/i.test(type)
  const isOther = KIND_CLAIMS.some((name) => OTHER_KIND.test(String(claims[name]))) || OTHER_CLAIMS.some(has)
  return isIdToken || isOther || !ACCESS_TYPE.test(type) ? 'The token is not an access token' : undefined
}

/** Whether a token that is bound to a key comes with it. The only proof that we can check is a client's certificate. */
export function isProved({ cnf }: Claims, socket: Socket): boolean {
  if (cnf === undefined || cnf === null) return true
  const certificate = socket instanceof TLSSocket ? socket.getPeerX509Certificate()?.raw : undefined
  if (!certificate || Object.keys(cnf).length !== 1) return false
  return Object(cnf)[CERTIFICATE] === createHash('sha256').update(certificate).digest('base64url')
}

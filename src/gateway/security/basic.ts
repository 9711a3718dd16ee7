import { createHash, timingSafeEqual } from 'node:crypto'
import type { SecuritySettings } from '../settings/security.js'
import type { GatewayCaller } from '../types.js'

const digestOf = (credentials: string | Buffer) => createHash('sha256').update(credentials).digest()

/** Gives the user for the right credentials, in a time that does not tell how much of them was right. */
export function basicCheck({
  name,
  password,
  roles,
}: NonNullable<SecuritySettings['user']>): (encoded: string) => GatewayCaller | undefined {
  const expected = digestOf(`${name}:${password}`)
  const authorities = Object.freeze(roles.map((role) => `ROLE_${role}`))
  const caller = Object.freeze({ name, authorities, claims: Object.freeze({}) })
  return (encoded) => (timingSafeEqual(digestOf(Buffer.from(encoded, 'base64')), expected) ? caller : undefined)
}

// The filter `TokenCheck`: lets in requests with a valid HS256 JSON Web Token, and tells the service whose they are.
import { createHmac, timingSafeEqual } from 'node:crypto'

function claimsOf(token, secret) {
  const [header, payload, signature, ...rest] = token.split('.')
  const expected = createHmac('sha256', secret).update(`${header}.${payload}`).digest()
  const given = Buffer.from(signature ?? '', 'base64url')
  if (rest.length > 0 || given.length !== expected.length || !timingSafeEqual(given, expected)) return undefined
  const claims = JSON.parse(Buffer.from(payload, 'base64url').toString())
  return typeof claims.sub === 'string' && claims.exp * 1000 > Date.now() ? claims : undefined
}

export default {
  filters: {
    TokenCheck: {
      args: ['secret'],
      create({ secret }) {
        if (typeof secret !== 'string' || secret.length < 32) throw new Error('secret needs at least 32 characters')
        return {
          pre(exchange) {
            const claims = claimsOf(exchange.header('authorization')?.replace(/^Bearer /i, '') ?? '', secret)
            if (!claims) return { status: 401, headers: { 'www-authenticate': 'Bearer' } }
            exchange.principal = claims.sub
            exchange.headers['x-user'] = encodeURIComponent(claims.sub)
            delete exchange.headers.authorization
          },
        }
      },
    },
  },
}

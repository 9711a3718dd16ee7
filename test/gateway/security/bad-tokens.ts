import { signingKey } from './provider.js'

const now = () => Math.floor(Date.now() / 1000)
const encoded = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
const STRANGER = signingKey('stranger')

/** Each makes a token that must be refused, from a provider. */
export const BAD_TOKENS = {
  expired: ({ sign }) => sign({ exp: now() - 90 }),
  'not yet valid': ({ sign }) => sign({ nbf: now() + 90 }),
  'for another audience': ({ sign }) => sign({ aud: 'urn:billing' }),
  'of another issuer': ({ sign }) => sign({ iss: 'http://127.0.0.1:9' }),
  'without a signature': async ({ sign }) => `${encoded({ alg: 'none' })}.${(await sign()).split('.')[1]}.`,
  'signed with the public key as an HMAC secret': ({ sign, key }) =>
    sign({}, { alg: 'HS256', secret: Buffer.from(key.publicKey.export({ type: 'spki', format: 'pem' })) }),
  'of an unknown key': ({ sign }) => sign({}, { key: STRANGER }),
  "of another key under the right one's name": ({ sign }) => sign({}, { secret: STRANGER.privateKey }),
  'that brings its own key': ({ sign }) =>
    sign({}, { key: STRANGER, kid: undefined, jwk: STRANGER.publicKey.export({ format: 'jwk' }) }),
  'with changed claims': async ({ sign }) =>
    (await sign())
      .split('.')
      .with(1, (await sign({ sub: 'root' })).split('.')[1])
      .join('.'),
  'that is no JWT': async () => 'abc',
  'with a space in it': async () => 'a b',
}

// The filter `Encrypted`: clients send and get AES-256-GCM, while the service sees plain JSON.
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'
import { GatewayError } from 'evenkeel/gateway'

/** Gives a 12-byte nonce, the cipher text and a 16-byte tag. */
export function seal(key, plain) {
  const nonce = randomBytes(12)
  const cipher = createCipheriv('aes-256-gcm', key, nonce)
  return Buffer.concat([nonce, cipher.update(plain), cipher.final(), cipher.getAuthTag()])
}

export function unseal(key, sealed) {
  try {
    const decipher = createDecipheriv('aes-256-gcm', key, sealed.subarray(0, 12), { authTagLength: 16 })
    decipher.setAuthTag(sealed.subarray(-16))
    return Buffer.concat([decipher.update(sealed.subarray(12, -16)), decipher.final()])
  } catch {
    throw new GatewayError(400, 'The body cannot be decrypted.')
  }
}

export default {
  filters: {
    Encrypted: {
      args: ['key'],
      create(args) {
        const key = Buffer.from(String(args.key), 'hex')
        if (key.length !== 32) throw new Error('key must be 64 hexadecimal digits')
        return {
          async pre(exchange) {
            exchange.setBody(unseal(key, await exchange.readBody()))
            exchange.headers['content-type'] = 'application/json'
          },
          async post(_exchange, response) {
            response.setBody(seal(key, await response.readBody()))
            response.headers['content-type'] = 'application/octet-stream'
          },
        }
      },
    },
  },
}

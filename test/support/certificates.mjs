// Makes throwaway X.509 certificates with Node alone, so that no private key is kept in the repository.
import { generateKeyPairSync, randomBytes, sign } from 'node:crypto'

const hex = (text) => Buffer.from(text, 'hex')
function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)))
  const { length } = body
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255]
  return Buffer.concat([Buffer.from([tag, ...size]), body])
}
const sequence = (...parts) => der(0x30, ...parts)
const commonName = (name) => sequence(der(0x31, sequence(hex('0603550403'), der(0x0c, name))))
const extension = (oid, value) => sequence(hex(oid), der(0x04, value))

const ECDSA_WITH_SHA256 = sequence(hex('06082a8648ce3d040302'))
const IS_AUTHORITY = extension('0603551d13', sequence(hex('0101ff')))
const altNames = (hosts) =>
  extension(
    '0603551d11',
    sequence(
      ...hosts.map((host) => (/^[\d.]+$/.test(host) ? der(0x87, host.split('.').map(Number)) : der(0x82, host))),
    ),
  )

function issue(name, extra, issuer = undefined) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const body = sequence(
    der(0xa0, hex('020102')),
    der(0x02, [1], randomBytes(8)),
    ECDSA_WITH_SHA256,
    commonName(issuer?.name ?? name),
    sequence(der(0x17, '200101000000Z'), der(0x18, '99991231235959Z')),
    commonName(name),
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(extra)),
  )
  const key = privateKey.export({ type: 'pkcs8', format: 'pem' })
  const signed = sequence(body, ECDSA_WITH_SHA256, der(0x03, [0], sign('sha256', body, issuer?.key ?? key)))
  const lines = signed.toString('base64').replace(/.{1,64}/g, '$&\n')
  return { name, key, cert: `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n` }
}

/** A private authority: `ca` is its certificate, and `issue(...hosts)` gives `{ cert, key }` for names or IPv4 addresses. */
export function certificateAuthority() {
  const root = issue('evenkeel test authority', IS_AUTHORITY)
  return {
    ca: root.cert,
    issue(...hosts) {
      const { cert, key } = issue(hosts[0], altNames(hosts), root)
      return { cert, key }
    },
  }
}

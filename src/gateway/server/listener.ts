// The servers that the gateway runs itself.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer, IncomingMessage, type RequestListener, type Server } from 'node:http'
import { createServer as createSecureServer, type ServerOptions } from 'node:https'
import type { AddressInfo } from 'node:net'
import { ConfigError } from '../../core/parse-options.js'
import { messageOf } from '../../support/thrown.js'
import { maxHeaderSizeOf, type ServerSettings } from '../settings/listener.js'
import type { GatewaySettings } from '../settings/settings.js'

const JKS_SIGNATURE = 'feedfeed'
const OLD_KEY_STORE =
  'the key-store has the encryption of older keytools. Convert it with a current one: keytool -importkeystore -srckeystore old.p12 -destkeystore new.p12'

export const asksForWebSocket = ({ method, headers }: IncomingMessage) =>
  method === 'GET' && headers.upgrade?.toLowerCase() === 'websocket'

/** Node hands over the socket for any upgrade. Java's client offers h2c with every request, which must stay ordinary. */
class GatewayMessage extends IncomingMessage {
  declare offersUpgrade: boolean

  get upgrade(): boolean {
    return this.offersUpgrade && (this.method === 'CONNECT' || asksForWebSocket(this))
  }

  set upgrade(offered: boolean) {
    this.offersUpgrade = offered
  }
}

export function createListener({ server: settings, limits }: GatewaySettings, listener: RequestListener): Server {
  const options = {
    IncomingMessage: GatewayMessage as typeof IncomingMessage,
    maxHeaderSize: maxHeaderSizeOf(settings),
    headersTimeout: Math.ceil(limits.headersTimeout),
    connectionsCheckingInterval: Math.ceil(Math.min(limits.headersTimeout / 2, 5000)),
    // An upload may take any time, as long as it keeps moving.
    requestTimeout: 0,
    keepAliveTimeout: Math.ceil(limits.keepAliveTimeout),
    keepAlive: true,
  }
  if (!settings.ssl?.enabled) return createServer(options, listener)
  try {
    const ALPNProtocols = settings.http2.enabled ? ['h2', 'http/1.1'] : ['http/1.1']
    return createSecureServer(
      { ...options, ...tlsOptions(settings.ssl), ALPNProtocols, handshakeTimeout: options.headersTimeout },
      listener,
    )
  } catch (error) {
    const why = /unsupported/i.test(messageOf(error)) && settings.ssl.keyStore ? OLD_KEY_STORE : messageOf(error)
    const issue = { path: ['gateway', 'server', 'ssl'], message: `is not usable: ${why}` }
    throw new ConfigError('gateway options', [issue])
  }
}

function tlsOptions(ssl: NonNullable<ServerSettings['ssl']>): ServerOptions {
  if (!ssl.keyStore && !(ssl.certificate && ssl.certificatePrivateKey))
    throw new Error('give certificate and certificate-private-key, or a PKCS #12 key-store')
  if (ssl.clientAuth !== 'none' && !ssl.trustCertificate) throw new Error('client-auth needs trust-certificate')
  const pfx = read(ssl.keyStore)
  if (pfx?.subarray(0, 4).toString('hex') === JKS_SIGNATURE)
    throw new Error('the key-store is a JKS file. Convert it: keytool -importkeystore -deststoretype PKCS12')
  return {
    cert: read(ssl.certificate),
    key: read(ssl.certificatePrivateKey),
    pfx,
    passphrase: ssl.keyStorePassword ?? ssl.keyPassword,
    ca: read(ssl.trustCertificate),
    requestCert: ssl.clientAuth !== 'none',
    rejectUnauthorized: ssl.clientAuth === 'need',
  }
}

function read(source: string | undefined): Buffer | undefined {
  if (source === undefined) return undefined
  if (source.startsWith('classpath:'))
    throw new Error('there is no classpath in options given in code; give the path of the file')
  return source.includes('-----BEGIN') ? Buffer.from(source) : readFileSync(source.replace(/^file:(\/\/)?/, ''))
}

/** Resolves to the URL at which it listens. */
export async function listen(server: Server, port: number, host: string | undefined): Promise<string> {
  await once(server.listen({ port, host, backlog: 4096 }), 'listening')
  const bound = server.address() as AddressInfo
  const protocol = 'setSecureContext' in server ? 'https' : 'http'
  return `${protocol}://${bound.family === 'IPv6' ? `[${bound.address}]` : bound.address}:${bound.port}`
}

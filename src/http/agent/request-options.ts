// What a request of node:http, and the agent that it brought, ask of its connection.

import http, { type Agent, type ClientRequestArgs } from 'node:http'
import https from 'node:https'
import { checkServerIdentity } from 'node:tls'

const OF_THE_CONNECTION = [
  ...['lookup', 'family', 'hints', 'localAddress', 'localPort', 'blockList', 'autoSelectFamily'],
  ...['autoSelectFamilyAttemptTimeout', 'insecureHTTPParser', 'maxHeaderSize'],
]
const OF_TLS = [
  ...['ca', 'crl', 'rejectUnauthorized', 'checkServerIdentity', 'servername', 'allowPartialTrustChain', 'minDHSize'],
  ...[
    'cert',
    'key',
    'pfx',
    'passphrase',
    'clientCertEngine',
    'privateKeyEngine',
    'privateKeyIdentifier',
    'pskCallback',
  ],
  ...['minVersion', 'maxVersion', 'secureProtocol', 'secureOptions', 'ciphers', 'ecdhCurve', 'sigalgs', 'dhparam'],
  ...['secureContext', 'honorCipherOrder', 'sessionIdContext', 'ALPNProtocols', 'requestOCSP', 'enableTrace'],
]
const KEYS = new Set([...OF_THE_CONNECTION, ...OF_TLS])
/** Clients pass these on with the value that means "not set". */
const UNSET: Readonly<Record<string, unknown>> = { insecureHTTPParser: false, family: 0, hints: 0, checkServerIdentity }

/** The members by which the proxy agents in common use tell where their proxy is. */
const PROXY_MEMBERS = ['proxy', 'proxyOptions', 'getProxyForUrl', 'resolver']

/** An agent's settings, which Node's types leave out. */
export const optionsOf = (agent: Agent | undefined): ClientRequestArgs => Reflect.get(agent ?? {}, 'options') ?? {}

/** As in node:http, the agent's options win. */
export function connectionOptions(given: ClientRequestArgs, agent: Agent | undefined): ClientRequestArgs {
  const chosen: Record<string, unknown> = {}
  // A proxy agent's options are for the connection to its proxy.
  for (const options of [given, agent && isProxy(agent) ? {} : optionsOf(agent)] as Record<string, unknown>[])
    for (const key in options) {
      const value = options[key]
      if (KEYS.has(key) && value !== undefined && value !== null && value !== UNSET[key]) chosen[key] = value
    }
  return chosen
}

/** Whether the agent has its own way to connect, which may be there to refuse some addresses. */
export function connectsByItself(agent: Agent): boolean {
  const isStock = (name: string) =>
    [http, https].some(({ Agent }) => Reflect.get(Agent.prototype, name) === Reflect.get(agent, name))
  return !(isStock('createConnection') && isStock('createSocket')) && !isProxy(agent)
}

/** A service is called directly, so such an agent has no part in it. */
function isProxy(agent: Agent): boolean {
  return PROXY_MEMBERS.some((name) => name in agent)
}

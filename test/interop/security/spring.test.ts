// The same file and the same requests, for the real Spring gateway and for ours.
import { join } from 'node:path'
import { expect, it, onTestFinished } from 'vitest'
import { BAD_TOKENS } from '../../gateway/security/bad-tokens.js'
import { API, Browser, SECRET, startProvider } from '../../gateway/security/provider.js'
import { echoService } from '../../gateway/support.js'
import { startOurGateway } from '../gateway/servers.mjs'
import { mavenFixture } from '../support/install.mjs'
import { startSpring } from '../support/server.mjs'
import { gatewayFile, loginKeys } from './support.js'

/** Gives, by name, the outcomes that differ as `[Spring's, ours]`, and the others once. */
async function compare(filters, keysFor, observe) {
  const provider = await startProvider()
  onTestFinished(provider.stop)
  const file = gatewayFile(await echoService(), filters, keysFor(provider))
  const jar = join(await mavenFixture(new URL('secure-gateway', import.meta.url)), 'gateway.jar')
  const gateways = [await startSpring(jar, { 'spring.config.location': `file:${file}` }), await startOurGateway(file)]
  onTestFinished(() => Promise.all(gateways.map((each) => each.stop())))
  const [spring, ours] = [await observe(gateways[0].url, provider), await observe(gateways[1].url, provider)]
  return Object.fromEntries(
    Object.entries(spring).map(([name, theirs]) => [name, theirs === ours[name] ? theirs : [theirs, ours[name]]]),
  )
}

async function answerTo(url, token, method = 'GET') {
  const { status, headers } = await fetch(url, { method, headers: token ? { authorization: `Bearer ${token}` } : {} })
  return `${status} ${/^Bearer(?: error="\w+")?/.exec(headers.get('www-authenticate')) ?? ''}`.trim()
}

const INVALID = '401 Bearer error="invalid_token"'
const SLOW = 1_800_000

it(
  'answers JWTs as Spring does, but for the differences that the docs list',
  async () => {
    const keys = ({ issuer }) => ({ 'security.oauth2.resourceserver.jwt': { 'issuer-uri': issuer, audiences: API } })
    const outcomes = await compare([], keys, async (url, provider) => {
      const seen = {
        valid: await answerTo(url, await provider.sign()),
        'valid, with POST': await answerTo(url, await provider.sign(), 'POST'),
        'expired 30 s ago': await answerTo(url, await provider.sign({ exp: Math.floor(Date.now() / 1000) - 30 })),
        none: await answerTo(url),
        'none, with OPTIONS': await answerTo(url, undefined, 'OPTIONS'),
        'none, with POST': await answerTo(url, undefined, 'POST'),
        'without an end': await answerTo(url, await provider.sign({ exp: undefined })),
        'of another algorithm that the key allows': await answerTo(url, await provider.sign({}, { alg: 'PS256' })),
        'typed at+jwt': await answerTo(url, await provider.token({ resource: API })),
      }
      for (const [name, make] of Object.entries(BAD_TOKENS)) seen[name] = await answerTo(url, await make(provider))
      return seen
    })
    expect(outcomes).toEqual({
      ...Object.fromEntries(Object.keys(BAD_TOKENS).map((name) => [name, INVALID])),
      valid: '200',
      'valid, with POST': '200',
      'expired 30 s ago': '200',
      'of another algorithm that the key allows': '200',
      none: '401 Bearer',
      'none, with OPTIONS': '401 Bearer',
      'none, with POST': ['403', '401 Bearer'],
      'without an end': ['200', INVALID],
      'typed at+jwt': [INVALID, '200'],
    })
  },
  SLOW,
)

it(
  'answers opaque tokens as Spring does',
  async () => {
    const keys = ({ issuer }) => ({
      'security.oauth2.resourceserver.opaquetoken': {
        'introspection-uri': `${issuer}/token/introspection`,
        'client-id': 'gateway',
        'client-secret': SECRET,
      },
    })
    const outcomes = await compare([], keys, async (url, provider) => ({
      valid: await answerTo(url, await provider.token()),
      unknown: await answerTo(url, 'unknown'),
      none: await answerTo(url),
    }))
    expect(outcomes).toEqual({ valid: '200', unknown: INVALID, none: '401 Bearer' })
  },
  SLOW,
)

it(
  'logs in as Spring does, but for the differences that the docs list',
  async () => {
    const outcomes = await compare(['TokenRelay=', 'SaveSession'], loginKeys, async (url, provider) => {
      const browser = new Browser()
      const brief = ({ status, next }) => `${status} ${next?.replace(url, '') ?? ''}`.trim()
      const script = brief(await new Browser().send(url, { headers: { accept: 'application/json' } }))
      const stranger = brief(await new Browser().send(`${url}/login/oauth2/code/sso?code=a&state=b`))
      const first = await browser.send(`${url}/orders?page=2`)
      const { next } = await browser.send(first.next)
      const end = await browser.visit(next)
      const { authorization, cookie = '' } = JSON.parse(end.text).headers
      return {
        first: brief(first),
        asks: [...new URL(next).searchParams.keys()].sort().join(),
        returns: end.url.replace(url, ''),
        relays: (await provider.post('/token/introspection', { token: authorization.slice(7) })).sub,
        script,
        stranger,
        'sends its cookie on': cookie.includes('SESSION='),
        'POST from another site': brief(
          await browser.send(url, { method: 'POST', headers: { origin: 'http://127.0.0.2' } }),
        ),
        'POST from its own page': brief(await browser.send(url, { method: 'POST', headers: { origin: url } })),
        'GET /logout': brief(await browser.send(`${url}/logout`)),
      }
    })
    expect(outcomes).toEqual({
      first: '302 /oauth2/authorization/sso',
      asks: 'client_id,code_challenge,code_challenge_method,nonce,redirect_uri,response_type,scope,state',
      returns: '/orders?page=2',
      relays: 'ana',
      script: ['302 /oauth2/authorization/sso', '401'],
      stranger: '302 /login?error',
      'sends its cookie on': [true, false],
      'POST from another site': '403',
      'POST from its own page': ['403', '200'],
      'GET /logout': '200',
    })
  },
  SLOW,
)

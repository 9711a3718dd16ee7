// A real OpenID provider on loopback, and a browser made of a cookie jar.
import { generateKeyPairSync } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { SignJWT } from 'jose'
import Provider from 'oidc-provider'

export const SECRET = 'the-client-secret'
export const API = 'urn:orders'

export function signingKey(kid) {
  const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength: 2048 })
  return { kid, privateKey, publicKey, jwk: { ...privateKey.export({ format: 'jwk' }), kid } }
}

const FIRST_KEY = signingKey('first')

/** Its own pages would fetch a font from outside. */
async function interact(provider, request, response) {
  const { grantId, params, prompt, session } = await provider.interactionDetails(request, response)
  const user = new URL(request.url, 'http://provider').searchParams.get('user') ?? session?.accountId
  if (prompt.name === 'login' && !user)
    return response
      .setHeader('content-type', 'text/html')
      .end('<form><label>User <input name="user"></label><button>Sign in</button></form>')
  // A second grant would void the codes of the first.
  const grant = grantId
    ? await provider.Grant.find(grantId)
    : new provider.Grant({ accountId: user, clientId: params.client_id })
  grant.addOIDCScope(params.scope)
  await provider.interactionFinished(request, response, {
    login: { accountId: user },
    consent: { grantId: await grant.save() },
  })
}

/** `hits` counts requests by path. While `isDown`, it answers 503. Refresh tokens are good for one use. */
export async function startProvider({ lifetime = 600 } = {}) {
  const server = createServer((request, response) => {
    const path = request.url.split('?')[0]
    self.hits[path] = (self.hits[path] ?? 0) + 1
    if (self.isDown) response.writeHead(503).end()
    else if (self.isHanging) return
    else if (path.startsWith('/interaction')) interact(provider, request, response)
    else handle(request, response)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const issuer = `http://127.0.0.1:${server.address().port}`
  let provider
  let handle
  const self = {
    issuer,
    hits: {},
    isDown: false,
    isHanging: false,
    /** A fake, for what this provider will not do: it may change the answer to a request for a token. */
    tamper: async (_context) => {},
    key: FIRST_KEY,
    /** Public keys. Unlike `useKeys`, adding one keeps the grants. */
    alsoPublished: [],
    useKeys(...keys) {
      provider = new Provider(issuer, {
        jwks: { keys: keys.map(({ jwk }) => jwk) },
        cookies: { keys: ['for tests'] },
        scopes: ['openid', 'read', 'write'],
        claims: { openid: ['sub'], email: ['email'] },
        clients: [
          {
            client_id: 'gateway',
            client_secret: SECRET,
            // Such a client may use any port of loopback.
            application_type: 'native',
            redirect_uris: ['sso', 'other'].flatMap((id) =>
              ['', '/api'].map((base) => `http://127.0.0.1${base}/login/oauth2/code/${id}`),
            ),
            grant_types: ['authorization_code', 'refresh_token', 'client_credentials'],
          },
        ],
        features: {
          devInteractions: { enabled: false },
          clientCredentials: { enabled: true },
          introspection: { enabled: true, allowedPolicy: () => true },
          revocation: { enabled: true, allowedPolicy: () => true },
          resourceIndicators: {
            enabled: true,
            getResourceServerInfo: () => ({ scope: 'read write', audience: API, accessTokenFormat: 'jwt' }),
          },
        },
        pkce: { required: () => true },
        issueRefreshToken: () => true,
        rotateRefreshToken: true,
        findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub, email: `${sub}@shop.test` }) }),
        ttl: {
          AccessToken: lifetime,
          ClientCredentials: 600,
          Grant: 3600,
          IdToken: 600,
          Interaction: 600,
          RefreshToken: 3600,
          Session: 3600,
        },
      })
      provider.use(async (context, next) => {
        await next()
        if (context.path.startsWith('/token')) await self.tamper(context)
        if (context.path === '/jwks') context.body = { keys: [...context.body.keys, ...self.alsoPublished] }
      })
      handle = provider.callback()
    },
    /** A JWT as it would issue one, but for what `claims` and `header` change. */
    sign: (claims = {}, { key = FIRST_KEY, secret = key.privateKey, ...header } = {}) =>
      new SignJWT({
        iss: issuer,
        sub: 'ana',
        aud: API,
        scope: 'read',
        exp: Math.floor(Date.now() / 1000) + 600,
        ...claims,
      })
        .setProtectedHeader({ alg: 'RS256', kid: key.kid, ...header })
        .sign(secret),
    async post(path, form) {
      const headers = { authorization: `Basic ${btoa(`gateway:${SECRET}`)}` }
      const text = await (
        await fetch(issuer + path, { method: 'POST', headers, body: new URLSearchParams(form) })
      ).text()
      return text && JSON.parse(text)
    },
    /** Opaque, unless `form` names a `resource`. */
    token: async (form = {}) =>
      (await self.post('/token', { grant_type: 'client_credentials', scope: 'read', ...form })).access_token,
    stop: () => void server.close().closeAllConnections(),
  }
  self.useKeys(FIRST_KEY)
  return self
}

/** The gateway's settings for a login there. */
export const loginAt = ({ issuer }, registration = {}, provider = {}) => ({
  client: {
    registration: { sso: { clientId: 'gateway', clientSecret: SECRET, scope: 'openid,read', ...registration } },
    provider: { sso: { issuerUri: issuer, ...provider } },
  },
})

/** Keeps cookies as a browser on one host does, without regard to their paths. */
export class Browser {
  cookies = new Map()

  async send(url, { headers, ...init } = {}) {
    const cookie = [...this.cookies].map((pair) => pair.join('=')).join('; ')
    const response = await fetch(url, {
      redirect: 'manual',
      ...init,
      headers: { accept: 'text/html', ...(cookie && { cookie }), ...headers },
    })
    for (const line of response.headers.getSetCookie()) {
      const [, name, value] = /^([^=]+)=([^;]*)/.exec(line)
      if (value) this.cookies.set(name, value)
      else this.cookies.delete(name)
    }
    const location = response.headers.get('location')
    return {
      url: String(url),
      status: response.status,
      headers: response.headers,
      text: await response.text(),
      next: location && new URL(location, url).href,
    }
  }

  /** Follows redirects and signs in as `user`, up to a page or to a URL that `stopsAt` likes. */
  async visit(url, user = 'ana', stopsAt = (_url) => false) {
    const response = await this.send(url)
    if (response.next) return stopsAt(response.next) ? response : this.visit(response.next, user, stopsAt)
    return response.text.includes('Sign in</button>') && url.includes('/interaction')
      ? this.visit(`${url}?user=${user}`, user, stopsAt)
      : response
  }
}

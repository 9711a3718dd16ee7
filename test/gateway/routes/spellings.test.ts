import { Agent } from 'node:http'
import fc from 'fast-check'
import { describe, expect, it, onTestFinished } from 'vitest'
import { h2Client } from '../../support/h2.js'
import { recordingLogger } from '../../support/logger.js'
import { backend } from '../../support/servers.js'
import { echoService, gatewayWith, raw, route } from '../support.js'

const guard = { pre: () => ({ status: 401 }) }

describe('random spellings against random route tables', () => {
  const WORDS = ['a', 'b', 'admin']
  const word = fc.constantFrom(...WORDS)
  const patterns = fc
    .tuple(fc.array(fc.oneof(word, word, fc.constantFrom('*', '{x}')), { maxLength: 3 }), fc.boolean())
    .map(([segments, rest]) => `/${[...segments, ...(rest || segments.length === 0 ? ['**'] : [])].join('/')}`)
  const tables = fc.array(fc.record({ pattern: patterns, kind: fc.constantFrom('open', 'guard', 'rewrite') }), {
    minLength: 1,
    maxLength: 5,
  })
  const slash = fc.constantFrom(
    '/',
    '/',
    '/',
    '/',
    '//',
    '%2F',
    '%2f',
    '\\',
    '%5C',
    '/;p/',
    ';p/',
    ';p%2F',
    '%3Bp/',
    '/%2F',
  )
  const spelledWord = fc.oneof(word, word, fc.constantFrom('%61', '%61dmin', 'adm%69n', '%62', '%%361'))
  const spellings = fc
    .tuple(
      fc.constantFrom('/', '/', '/', '//', 'http://shop.test/'),
      spelledWord,
      fc.array(fc.tuple(slash, spelledWord), { maxLength: 2 }),
    )
    .map((parts) => parts.flat(2).join(''))

  const decode = (text) => text.replace(/%([\da-f]{2})/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)))
  const bare = (segment) => segment.split(';')[0]
  /** How kinds of server read a path, written apart from the gateway's own idea of them. */
  const SERVERS = {
    spring: (path) => path.split('/').map((segment) => decode(bare(segment))),
    tomcat: (path) => decode(path.split('/').map(bare).join('/')).split(/[/\\]/),
    'nginx before tomcat': (path) => decode(path).split(/[/\\]/).map(bare),
    whatwg: (path) => path.split(/[/\\]/).map((segment) => decode(bare(segment))),
  }
  const fits = (pattern, segments) => {
    const parts = pattern.slice(1).split('/')
    const fixed = parts.at(-1) === '**' ? parts.slice(0, -1) : parts
    const fitsLength = fixed === parts ? segments.length === fixed.length : segments.length >= fixed.length
    return fitsLength && fixed.every((part, index) => !WORDS.includes(part) || part === segments[index])
  }

  it('never reach a service past a check or a rewrite, and fare the same over HTTP/2', async () => {
    const service = await backend('service', ({ url, headers }, response) =>
      response.end(`${headers['x-kind']} ${url}`),
    )
    const agent = new Agent({ keepAlive: true })
    onTestFinished(() => agent.destroy())
    const { lb, get, url } = await gatewayWith({ server: { http2: { enabled: true } } })
    const overH2 = h2Client(url)
    const FILTERS = {
      open: [],
      guard: [guard],
      rewrite: ['RewritePath=^/admin/, /public/', 'SetRequestHeader=x-kind, rewrite'],
    }
    const seen = { 200: 0, 400: 0, 401: 0, 404: 0 }

    const holds = async (table, mergeSlashes, targets) => {
      const routes = table.map(({ pattern, kind }) => route(service, `Path=${pattern}`, ...FILTERS[kind]))
      lb.update({ gateway: { routes, path: { mergeSlashes } } })
      for (const target of targets) {
        const { status, text } = await get(target, { agent })
        const twin = await overH2.send(target.replace('http://shop.test', ''))
        expect([twin.status, status === 200 && twin.text], target).toEqual([status, status === 200 && text])
        seen[status]++
        if (status !== 200) continue
        const [kind, received] = text.split(' ')
        for (const [server, read] of Object.entries(SERVERS)) {
          const segmentsOf = (path) => read(path).filter(Boolean)
          const asked = segmentsOf(target.replace('http://shop.test', ''))
          const owner = table.find(({ pattern }) => fits(pattern, asked))
          const story = `${server} got ${received} for ${target}`
          expect(owner?.kind, story).not.toBe('guard')
          if (owner?.kind === 'rewrite') expect(kind, story).toBe('rewrite')
          const isRewritten = kind === 'rewrite' && asked[0] === 'admin' && asked.length > 1
          expect(segmentsOf(received), story).toEqual(isRewritten ? ['public', ...asked.slice(1)] : asked)
        }
      }
    }
    const targets = fc.array(spellings, { minLength: 15, maxLength: 15 })
    await fc.assert(fc.asyncProperty(tables, fc.boolean(), targets, holds), { seed: 14, numRuns: 200 })
    // The tables must reach every outcome.
    expect(Math.min(...Object.values(seen))).toBeGreaterThan(100)
  })
})

describe('a path', () => {
  const answerTo = async (routesTo, path, options = {}) => {
    const { get } = await gatewayWith({ routes: routesTo(await echoService()), ...options })
    const { status, json } = await get(path)
    return status === 200 ? json.url : status
  }
  const project =
    (...filters) =>
    (to) => [route(to, 'Path=/projects/{id}'), route(to, [], ...filters)]
  const rewrite = (to) => [route(to, [], 'RewritePath=/a@b/(?<rest>.*), /inner/${rest}')]
  const all =
    (...filters) =>
    (to) => [route(to, [], ...filters)]
  const keep = { path: { 'merge-slashes': false } }
  const anyCase = { path: { 'ignore-case': true } }
  const guarded = (pattern) => (to) => [route(to, `Path=${pattern}`, guard), route(to)]

  it.each([
    ['beside a plain catch-all', project(), '/projects/team%2Fapp', '/projects/team%2Fapp'],
    ['beside a catch-all that retries', project('Retry=1'), '/projects/team%2Fapp', '/projects/team%2Fapp'],
    [
      'with the same checks on both',
      project(),
      '/projects/team%2Fapp',
      '/projects/team%2Fapp',
      { defaultFilters: ['RequestSize=1MB'] },
    ],
    ['beside a guarded catch-all', project(guard), '/projects/team%2Fapp', 400],
    [
      'beside a route for one address',
      (to) => [route(to, ['Path=/admin/**', 'RemoteAddr=127.0.2.1']), route(to, 'Path=/{page}')],
      '/admin%2Fx',
      400,
    ],
    [
      'beside a catch-all for one address',
      (to) => [route(to, 'Path=/{page}'), route(to, 'RemoteAddr=127.0.2.1')],
      '/admin%2Fx',
      400,
    ],
    ['on a route for all but one path', (to) => [route(to, { not: 'Path=/admin/**' })], '/admin%2Fx', 400],
    ['that would miss a second rewrite', all('RewritePath=/in/, /out/'), '/in/a/in;x/b', 400],
    [
      'with bytes that are not UTF-8',
      (to) => [route(to, 'Path=/{name}', 'SetPath=/f/{name}')],
      '/caf%E9',
      '/f/caf%25E9',
    ],
    ['with needless escapes, untouched', all(), '/%61/%7e', '/%61/%7e'],
    ['with needless escapes, rewritten', rewrite, '/%61@b/%7e%2F%20%2561', '/inner/~%2F%20%2561'],
    ['with a stray percent sign', all('StripPrefix'), '/a/%%361', '/%2561'],
    ['with an escape that would miss a rewrite', rewrite, '/a%40b/x', 400],
    ['with parameters that would miss a rewrite', rewrite, '/a@b;p/x/a@b/y', 400],
    ['with parameters that would not', rewrite, '/a@b/x;jsessionid=1', '/inner/x;jsessionid=1'],
    ['with slashes that would miss a rewrite', rewrite, '//a@b//x', '/inner/x'],
    [
      'with an encoded slash in a span',
      (to) => [route(to, 'Path=/f/{*rest}', 'SetPath=/g/{rest}')],
      '/f/a%2Fb/c',
      '/g/a%2Fb/c',
    ],
    ['with empty segments kept', all('StripPrefix'), '/a/http://b//c', '/http://b//c', keep],
    ['with empty segments kept, at a guard', guarded('/admin/**'), '//admin/x', 400, keep],
    ['in another case', guarded('/admin/**'), '/ADMIN/x', '/ADMIN/x'],
    ['in any case', guarded('/Admin/*.txt'), '/ADMIN/x.TXT', 401, anyCase],
    ['in any case, rewritten', rewrite, '/A@B/X', '/inner/X', anyCase],
  ])('%s', async (_, routesTo, path, expected, options = {}) => {
    expect(await answerTo(routesTo, path, options)).toBe(expected)
  })

  describe('with an encoded slash, before a later route', () => {
    const before =
      (...later) =>
      (to) => [route(to, 'Path=/api/projects/{id}', 'StripPrefix=1'), ...later.map((each) => route(to, ...each))]
    const PREFIXED = ['Path=/**', 'PrefixPath=/site']

    it.each([
      [[PREFIXED]],
      [[['Path=/**', 'StripPrefix=2']]],
      [[['Path=/**', 'SetPath=/index.html']]],
      [[['Path=/api/**', 'RewritePath=/api/(?<rest>.*), /v1/${rest}'], PREFIXED]],
    ])('that only changes the path is forwarded: %j', async (later) => {
      expect(await answerTo(before(...later), '/api/projects/team%2Fapp')).toBe('/projects/team%2Fapp')
    })

    it('that only changes the path for another service is forwarded', async () => {
      const other = await backend('other')
      const routesTo = (to) => [...before()(to), route(other, 'Path=/api/**', 'StripPrefix=1')]
      expect(await answerTo(routesTo, '/api/projects/team%2Fapp')).toBe('/projects/team%2Fapp')
    })

    it.each([
      ['with a filter after its rewrite', [[...PREFIXED, guard]]],
      ['with a filter, before one that rewrites', [['Path=/api/projects/*/app', guard], PREFIXED]],
      ['by address', [[['Path=/api/projects/*/app', 'RemoteAddr=127.0.2.1'], 'StripPrefix=1'], PREFIXED]],
      ['by a header', [[['Path=/**', 'Header=x-key, open'], 'PrefixPath=/site']]],
    ])('that guards %s is refused', async (_how, later) => {
      expect(await answerTo(before(...later), '/api/projects/team%2Fapp')).toBe(400)
    })
  })

  it('meets the CORS rules of each of its readings', async () => {
    const corsConfigurations = { '/admin/**': { allowedOrigins: 'https://own.test' }, '/**': { allowedOrigins: '*' } }
    const { get } = await gatewayWith({ routes: [route('no://op')], globalcors: { corsConfigurations } })
    const statusOf = async (path) => (await get(path, { headers: { origin: 'https://other.test' } })).status
    expect([await statusOf('/admin%2Fx'), await statusOf('/shop%2Fx')]).toEqual([403, 200])
  })

  it('in raw UTF-8 meets the guard of its escaped spelling', async () => {
    const { port } = await gatewayWith({ routes: guarded('/café/**')(await echoService()) })
    const head = `GET ${Buffer.from('/café/x').toString('latin1')} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`
    expect(await raw(port, head)).toMatch(/^HTTP\/1.1 40[01]/)
  })
})

describe('a host', () => {
  it.each([
    ['/', 'ADMIN.test.', 401],
    ['/', 'admin.test:80', 401],
    ['/', 'admin.test.:0443', 401],
    ['/', 'admin.test:', 401],
    ['http://admin.test/', 'shop.test', 401],
    ['http://shop.test@admin.test/', 'shop.test', 400],
    ['/', 'shop.test, admin.test', 400],
    ['/', 'shop.test/@admin.test', 400],
    ['/', '[::1]:8080', 200],
  ])('in %s with Host %s gets %i', async (target, host, status) => {
    const service = await echoService()
    const { get } = await gatewayWith({ routes: [route(service, 'Host=admin.test', guard), route(service)] })
    expect((await get(target, { headers: { host } })).status).toBe(status)
  })

  it('of an absolute target is the one that every header tells', async () => {
    const routes = [route(await echoService(), [], 'PreserveHostHeader')]
    const { get } = await gatewayWith({ routes, trustedProxies: 'none' })
    expect((await get('http://shop.test:81/', { headers: { host: 'other.test' } })).json.headers).toMatchObject({
      host: 'shop.test:81',
      'x-forwarded-host': 'shop.test:81',
      'x-forwarded-port': '81',
    })
  })
})

describe('forwarding headers', () => {
  const trustedProxies = '127\\.0\\.1\\.1'

  it.each([
    ['Header=X-Forwarded-User, root', { trustedProxies }, '127.0.1.1', 200],
    ['Header=X-Forwarded-User, root', { trustedProxies }, '127.0.2.1', 404],
    ['Header=X_Forwarded_User, root', { trustedProxies }, '127.0.1.1', 404],
    ['XForwardedRemoteAddr=127.0.2.9', { trustedProxies }, '127.0.1.1', 200],
    ['XForwardedRemoteAddr=127.0.2.9', {}, '127.0.1.1', 404],
    ['XForwardedRemoteAddr=127.0.1.1', {}, '127.0.1.1', 404],
  ])('meet %s under %j from %s with %i', async (predicate, options, localAddress, status) => {
    const logger = recordingLogger()
    const { get } = await gatewayWith({ routes: [route('no://op', predicate)], ...options }, { logger })
    const headers = { 'x-forwarded-user': 'root', x_forwarded_user: 'root', 'x-forwarded-for': '127.0.2.9' }
    expect((await get('/', { headers, localAddress })).status).toBe(status)
    expect(logger.lines.join().includes('until trusted-proxies is set')).toBe(!options.trustedProxies)
  })

  it.each([
    [{ host: 'shop.test', 'x-forwarded-proto': 'https' }, '127.0.1.1', 200],
    [
      { 'x-forwarded-proto': 'https,http', 'x-forwarded-host': 'shop.test', 'x-forwarded-port': '443' },
      '127.0.1.1',
      200,
    ],
    [{ forwarded: 'for=127.0.2.9;proto=https;host="shop.test"' }, '127.0.1.1', 200],
    [{ host: 'shop.test', 'x-forwarded-proto': 'https' }, '127.0.2.1', 403],
    [{ host: 'shop.test' }, '127.0.1.1', 403],
  ])('%j from %s tell CORS its own origin: %i', async (headers, localAddress, status) => {
    const globalcors = { corsConfigurations: { '/**': { allowedOrigins: 'https://partner.test' } } }
    const { get } = await gatewayWith({ routes: [route('no://op')], trustedProxies, globalcors })
    expect((await get('/', { headers: { origin: 'https://shop.test', ...headers }, localAddress })).status).toBe(status)
  })

  it.each([
    [{ 'x-forwarded-for': '127.0.2.9:5555' }, '127.0.2.9'],
    [{ forwarded: 'for=127.0.2.8, For="[::1]:80";proto=http' }, '::1'],
    [{ forwarded: 'proto=https' }, '127.0.1.1'],
  ])('%j name the client %s', async (headers, address) => {
    const tell = { pre: ({ clientAddress }) => ({ status: 200, body: clientAddress }) }
    const { get } = await gatewayWith({ routes: [route('no://op', [], tell)], trustedProxies })
    expect((await get('/', { headers, localAddress: '127.0.1.1' })).text).toBe(address)
  })
})

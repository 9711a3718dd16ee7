// Where ours departs from Spring on purpose: what to send, what to look at, and what each gateway gives.
import { APP, preflight, TRUSTED } from './cases.js'

const status = (seen) => seen.status
const url = ({ upstream }) => upstream[0]?.url
const calls = ({ upstream }) => upstream.length
const sent = (name) => (seen) => seen.upstream[0]?.headers[name]
const got = (name) => (seen) => seen.headers[name]
const row = (name, line, options, look, spring, ours) => ({ name, line, options, look, spring, ours })
const forwardedFor = (from) => ({ from, headers: { 'x-forwarded-for': '127.0.2.1' } })
const target = (from) => (echo) => ({ from, headers: { 'x-target': `${echo.url}/other` } })

export const DIFFERENCES = [
  row('Unreachable service', '/dead', {}, status, 500, 502),
  row('Retries without a filter', '/balanced', { reply: [{ status: 503 }, {}] }, status, 503, 200),
  row('Dot segments', '/open/../x', {}, status, 200, 400),
  row('Dot segments', '/open/%2e%2e/x', {}, status, 200, 400),
  row('Slashes that hide a route', '/open/admin%2Fusers', {}, status, 200, 400),
  row('Slashes that hide a route', '/open//admin/users', {}, status, 200, 400),
  row('Empty segments', '/strip/a//b', {}, sent('x-forwarded-prefix'), '/strip/a/', '/strip/a'),
  row('Empty segments', '/last//', {}, status, 404, 200),
  row('Captured text', '/set-path/a%2Fb', {}, url, '/set/a/b', '/set/a%2Fb'),
  row('Captured text', '/add-request/a%0D%0Ab', {}, (seen) => sent('x-a')(seen) ?? seen.status, 500, 'blue-a%0D%0Ab'),
  row('Query bytes', '/plain?a=%20&b=[1]', {}, url, '/plain?a=%2520&b=[1]', '/plain?a=%20&b=[1]'),
  row('Query bytes', '/remove-param?red=1&b=a+b', {}, url, '/remove-param?b=a%20b', '/remove-param?b=a+b'),
  row('Trailing slash', '/loose/', {}, status, 404, 200),
  row('Host case', '/host', { headers: { host: 'WWW.SomeHost.org' } }, status, 404, 200),
  row('Weight', '/sibling', {}, status, 404, 200),
  row('Client address', '/plain', forwardedFor(TRUSTED), sent('x-forwarded-for'), TRUSTED, `127.0.2.1,${TRUSTED}`),
  row('XForwardedRemoteAddr', '/forwarded-remote', forwardedFor(undefined), status, 200, 404),
  row('RequestHeaderToRequestUri', '/header-uri', target(undefined), url, '/other', '/header-uri'),
  row('RequestHeaderToRequestUri', '/header-uri', target(TRUSTED), url, '/other', '/other'),
  row(
    'Connection header',
    '/add-request/x',
    { headers: { connection: 'close, x-a' } },
    sent('x-a'),
    undefined,
    'blue-x',
  ),
  row('Invented headers', '/plain', { omit: 'user-agent' }, sent('user-agent'), 'ReactorNetty/1.4.0', undefined),
  row('RequestSize', 'POST /size', { body: 'x'.repeat(2500), chunked: true }, status, 200, 413),
  row(
    'CORS duplicates',
    '/cors',
    { headers: { origin: APP }, reply: { headers: { 'access-control-allow-origin': '*' } } },
    got('access-control-allow-origin'),
    [APP, '*'],
    APP,
  ),
  row('Preflights', 'OPTIONS /cors-post', preflight(APP, 'POST'), got('access-control-allow-origin'), undefined, APP),
  row('Preflights', 'OPTIONS /nothing', preflight(APP, 'POST'), status, 200, 404),
  row('Early answers', '/answered-early', {}, got('x-a'), undefined, 'ours'),
  row(
    'Breaker without a fallback',
    '/breaker-bare',
    { reply: { status: 500 } },
    ({ body }) => body.status ?? body,
    500,
    'from the service',
  ),
  row(
    'FallbackHeaders',
    '/breaker-route',
    {},
    sent('root-cause-exception-type'),
    'java.net.ConnectException',
    'ECONNREFUSED',
  ),
  row('Cached cookies', '/cache/cookie', { cached: true, reply: { headers: { 'set-cookie': 'a=1' } } }, calls, 1, 2),
  row(
    'Retry-After',
    '/limit',
    { before: 1, headers: { 'x-user': 'eve' } },
    (seen) => 'retry-after' in seen.headers,
    false,
    true,
  ),
  row('Local handlers', '/local/direct', {}, status, 200, 404),
]

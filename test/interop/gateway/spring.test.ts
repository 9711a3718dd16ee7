// The real Spring Cloud Gateway and ours, on one route file.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { FILTERS } from '../../../src/gateway/filters/index.js'
import { PREDICATES } from '../../../src/gateway/predicates/index.js'
import { eventually } from '../../support/wait.js'
import { freePort } from '../support/server.mjs'
import { CASES } from './cases.js'
import { DIFFERENCES } from './differences.js'
import { observe, startEcho } from './observe.js'
import { startOurGateway, startRedis, startSpringGateway } from './servers.mjs'

const FILE = join(import.meta.dirname, 'routes.yml')
let echo, redis, spring, ours

beforeAll(async () => {
  echo = await startEcho()
  redis = await startRedis()
  const env = { ECHO: echo.url, DEAD: `http://127.0.0.1:${await freePort()}`, REDIS_PORT: redis.port }
  spring = await startSpringGateway(FILE, { env })
  ours = await startOurGateway(FILE, { env, args: ['--plugin', join(import.meta.dirname, 'plugin.mjs')] })
  // Spring loads its routes and connects to Redis after it has opened its port, and its breakers allow one second.
  await eventually(async () => {
    const limited = await observe(spring, echo, '/limit', { headers: { 'x-user': 'warm' } })
    expect(limited.status).toBe(429)
    expect((await observe(spring, echo, '/breaker-status')).body).toBe('from the service')
  }, 60_000)
})

afterAll(async () => {
  await Promise.all([spring, ours, redis].map((server) => server?.stop()))
  echo.server.close().closeAllConnections()
})

it('sends over 150 requests, through every predicate and filter that needs no code', () => {
  const file = readFileSync(FILE, 'utf8')
  const unused = Object.keys({ ...PREDICATES, ...FILTERS }).filter((name) => !new RegExp(`\\b${name}\\b`).test(file))
  // The last two need a login, and are tested with the rest of security.
  expect(unused.sort()).toEqual(['Hystrix', 'ModifyRequestBody', 'ModifyResponseBody', 'SaveSession', 'TokenRelay'])
  expect(CASES.length).toBeGreaterThan(150)
})

describe('the same status, headers, body and upstream request', () => {
  it.each(CASES.map(([status, line, options], index) => ({ index, status, line, options })))(
    '$index: $line',
    async ({ status, line, options }) => {
      const theirs = await observe(spring, echo, line, options)
      expect(theirs.status).toBe(status)
      expect(await observe(ours, echo, line, options)).toEqual(theirs)
    },
  )

  it.each([
    ['/limit', 429],
    ['/limit-lenient', 503],
  ])('%s lets one request through and refuses the next', async (path, status) => {
    const twice = async (gateway, user) => {
      const options = { headers: { 'x-user': user } }
      const [first, second] = [await observe(gateway, echo, path, options), await observe(gateway, echo, path, options)]
      // The bucket gains a token whenever a second turns.
      const { 'x-ratelimit-remaining': remaining, 'retry-after': _, ...headers } = second.headers
      expect(Number(remaining)).toBeLessThan(60)
      return [first.status, first.headers, second.status, headers, second.body, second.upstream]
    }
    const theirs = await twice(spring, 'ann')
    expect([theirs[0], theirs[2]]).toEqual([200, status])
    expect(await twice(ours, 'bob')).toEqual(theirs)
  })

  it('shares a bucket with Spring, in both directions', async () => {
    const status = async (gateway, user) =>
      (await observe(gateway, echo, '/limit', { headers: { 'x-user': user } })).status
    expect([await status(spring, 'cy'), await status(ours, 'cy')]).toEqual([200, 429])
    expect([await status(ours, 'di'), await status(spring, 'di')]).toEqual([200, 429])
  })

  it('carries a WebSocket to lb:ws://', async () => {
    new WebSocketServer({ server: echo.server }).on('connection', (socket, request) =>
      socket.on('message', (text) => socket.send(`${request.url} ${socket.protocol} ${text}`)),
    )
    for (const { port } of [spring, ours]) {
      const socket = new WebSocket(`ws://127.0.0.1:${port}/socket/a?b=c`, 'chat')
      await once(socket, 'open')
      socket.send('hello')
      expect(String((await once(socket, 'message'))[0])).toBe('/socket/a?b=c chat hello')
      socket.close()
    }
  })
})

describe('deliberate differences', () => {
  it.each(DIFFERENCES)('$name: $line', async ({ line, options, look, spring: theirs, ours: expected }) => {
    const given = typeof options === 'function' ? options(echo) : options
    expect(look(await observe(spring, echo, line, given))).toEqual(theirs)
    expect(look(await observe(ours, echo, line, given))).toEqual(expected)
  })

  it('are the ones that the docs list', () => {
    const page = readFileSync(join(import.meta.dirname, '../../../docs/gateway/differences.md'), 'utf8')
    const table = page.slice(page.indexOf('## In requests'), page.indexOf('## In configuration'))
    const listed = [...table.matchAll(/^\| \*\*(.+?)\*\*/gm)].map(([, name]) => name)
    expect(listed).toEqual([...new Set(DIFFERENCES.map(({ name }) => name))])
  })
})

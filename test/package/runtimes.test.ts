import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it, onTestFinished } from 'vitest'
import { grpcServer } from '../grpc/support.js'
import { backend, freePort, readBody } from '../support/servers.js'
import { eventually } from '../support/wait.js'
import { NODE_24, project, QUIET } from './project.js'

const { platform, arch } = process

async function echo(request, response) {
  if (request.url === '/moved') response.writeHead(302, { location: '/items' }).end()
  else if (request.url !== '/never') response.end(`${request.method} ${request.url} ${await readBody(request)}`.trim())
}
const deadAndLive = async () => [`http://127.0.0.1:${await freePort()}`, (await backend('a', echo)).url]

/** Starts a server of the project, and waits until `path` answers. */
async function serve(app, args, path, env = {}) {
  const port = await freePort()
  const child = spawn(process.execPath, args, {
    cwd: app.folder,
    env: { PORT: port, ...QUIET, ...env },
    stdio: 'ignore',
  })
  onTestFinished(() => void child.kill('SIGKILL'))
  const get = (init = {}) => fetch(`http://127.0.0.1:${port}${path}`, init).then((response) => response.text())
  await eventually(get, 60_000)
  return { child, get }
}

describe('other runtimes', () => {
  const bun = `@oven/bun-${platform}-${arch.replace('arm64', 'aarch64')}`
  const deno = `@deno/${platform}-${arch}${platform === 'linux' ? '-glibc' : ''}`
  const app = project('runtimes', [`${bun}@1.5`, `${deno}@2.9`], 'runtimes')

  it.each([
    ['Bun', [`node_modules/${bun}/bin/bun`, '--no-install']],
    ['Deno', [`node_modules/${deno}/deno`, 'run', '--allow-all']],
  ])('%s balances as Node does, or says that it cannot', async (_name, [command, ...flags]) => {
    const program = ['calls.mjs', ...(await deadAndLive())]
    const onNode = JSON.parse(await app.run(process.execPath, program))
    expect(onNode).toEqual({
      get: 'GET /items',
      post: 'POST /items one',
      request: 'PUT /items two',
      form: true,
      client: 'POST /items {"id":1}',
      redirect: 'true,http://orders/items,true,GET /items',
      abort: 'TimeoutError',
      unknown: 'NO_INSTANCE',
      stubbed: 'stub,stub',
      wrapped: 'GET /items',
      agent: 'GET /items',
      dispatcher: 'object',
    })
    const outcomes = JSON.parse(await app.run(join(app.folder, command), [...flags, ...program]))
    expect(outcomes).toEqual({ ...onNode, dispatcher: 'UNSUPPORTED_RUNTIME', install: 'UNSUPPORTED_RUNTIME' })
  })
})

describe('Next.js', () => {
  const app = project('next', ['next@16', 'react@19', 'react-dom@19'], 'next')

  it('balances the calls of a route handler', async () => {
    const env = { ORDERS: (await deadAndLive()).join(' ') }
    await app.run(app.bin('next'), ['build'], env)
    const { get } = await serve(app, [app.bin('next'), 'start', '--hostname', '127.0.0.1'], '/orders', env)
    expect(JSON.parse(await get())).toEqual([
      'GET /url',
      'GET /request',
      'POST /body one',
      'PUT /init two',
      'GET /client',
    ])
  })
})

describe.each(['11', '12'])('the example on NestJS %s', (major) => {
  const nest = ['common', 'core', 'platform-express'].map((name) => `@nestjs/${name}@${major}`)
  const app = project(`nest-${major}`, [...nest, 'reflect-metadata', 'typescript@5', '@types/node@20'])

  it.each(['commonjs', 'module'])('serves, keeps marks and stops on SIGTERM, as %s', async (type) => {
    cpSync(join(app.folder, 'node_modules/evenkeel/examples/nestjs'), join(app.folder, type), { recursive: true })
    app.write(`${type}/package.json`, JSON.stringify({ type }))
    await app.run(app.bin('tsc'), ['-p', type])
    const { child, get } = await serve(app, [`${type}/build/main.js`], '/items')
    expect([await get(), await get({ headers: { gray: 'true' } })]).toEqual(['answered by prod', 'answered by gray'])
    child.kill('SIGTERM')
    expect(await once(child, 'exit')).toEqual([null, 'SIGTERM'])
  })
})

const OTEL = ['api@1', 'context-async-hooks@2', 'core@2', 'sdk-trace-base@2'].map((name) => `@opentelemetry/${name}`)
const INSTRUMENTATIONS = ['@opentelemetry/instrumentation-http@0.223', '@opentelemetry/instrumentation-undici@0.33']

describe.each([
  ['the packages of Node 20', ['nock@14', 'msw@2', 'undici@7', '@grpc/grpc-js@1.12'], () => process.execPath],
  ['those of Node 24', ['nock@15', 'msw@3', 'undici@8', '@grpc/grpc-js@1.13', `${NODE_24}@24`], (app) => app.node24],
])('beside %s', (name, packages, nodeOf) => {
  const app = project(name.slice(-2), [...packages, ...OTEL, ...INSTRUMENTATIONS], 'neighbours')
  const node = (...args) => app.run(nodeOf(app), args)

  it.each(['nock', 'msw', 'MockAgent'].flatMap((tool) => ['before', 'after'].map((when) => [tool, when])))(
    'stays off the network when %s turns it off %s the balancer is made',
    async (tool, when) => {
      const a = await backend('a')
      const output = await node('mocks.mjs', tool, when, a.url, packages.includes('nock@15') ? a.url : 'http://orders')
      expect(a.requests.filter(({ url }) => url !== '/early')).toEqual([])
      expect(output).toBe('mock,mock,refused,refused\n')
    },
  )

  it("composes with undici's interceptors", async () => {
    expect(await node('interceptor.mjs', ...(await deadAndLive()))).toBe('1000012\nGET /items\nTimeoutError\n')
  })

  it.each(['', 'with our spans'])('sends one traceparent, and makes one span of an attempt %s', async (spans) => {
    const a = await backend('a')
    const [traceId, hasUndiciSpans] = (await node('tracing.cjs', a.url, spans)).trim().split(' ')
    expect(hasUndiciSpans).toBe(String(!spans))
    const one = expect.stringMatching(new RegExp(`^00-${traceId}-\\w{16}-01$`))
    expect(a.requests.map(({ headers }) => headers.traceparent)).toEqual([one, one, one])
  })

  it('calls gRPC', async () => {
    expect(await node('grpc.mjs', await freePort(), (await grpcServer('a')).port)).toBe('a a 50\n')
  })
})

import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { W3CTraceContextPropagator } from '@opentelemetry/core'
import { BasicTracerProvider } from '@opentelemetry/sdk-trace-base'
import { describe, expect, it, onTestFinished } from 'vitest'
import { staticDiscovery } from '../../../src/index.js'
import { traceCalls } from '../../../src/observe/opentelemetry/index.js'
import { folderWith } from '../../config/support.js'
import { codeBlocks, ROOT } from '../../support/docs.js'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { runGateway, serveGateway } from '../command.js'
import { echoService, gatewayWith, route, send } from '../support.js'

const ID = 'x-request-id'
const TRACE = 'ab'.repeat(16)
const UUID = expect.stringMatching(/^[\da-f-]{36}$/)

async function logged(instances, service = {}) {
  const file = folderWith({})('access.log')
  const discovery = staticDiscovery({ orders: instances.map(({ url }) => url) })
  const started = await gatewayWith(
    { routes: [route('lb://orders', 'Path=/')], accessLog: { file } },
    { discovery, defaults: service },
  )
  const line = () => started.gateway.close().then(() => JSON.parse(readFileSync(file, 'utf8')))
  return { ...started, line }
}

describe('a request’s id', () => {
  it.each([
    [{ [ID]: 'from-client' }, 'from-client'],
    [{}, UUID],
  ])('with %j is the same for the client, the service and the log', async (headers, id) => {
    const { get, line } = await logged([await echoService()])
    const answer = await get('/', { headers })
    const { requestId } = await line()
    expect([requestId, answer.headers[ID], answer.json.headers[ID]]).toEqual([id, requestId, requestId])
  })

  it('is not taken from a client that sends something else, and is in an error too', async () => {
    const { get, line } = await logged([])
    const { headers, json } = await get('/none', { headers: { [ID]: 'a "b"' } })
    expect([headers[ID], json.requestId, (await line()).requestId]).toEqual([UUID, headers[ID], headers[ID]])
  })

  it.each([
    [{}, undefined],
    [{ requestId: true }, UUID],
  ])('without an access log and with %j is %j', async (options, id) => {
    const { get } = await gatewayWith({ routes: [route(await echoService())], ...options })
    const { headers, json } = await get('/')
    expect([headers[ID], json.headers[ID]]).toEqual([id, id])
  })
})

describe('the access log', () => {
  it.each([
    [{ traceparent: `00-${TRACE}-${'cd'.repeat(8)}-01` }, TRACE],
    [{ b3: `${TRACE}-${'cd'.repeat(8)}-1` }, TRACE],
    [{ traceparent: 'a secret' }, undefined],
  ])('has the trace of %j', async (headers, traceId) => {
    const { get, line } = await logged([await echoService()])
    await get('/', { headers })
    expect((await line()).traceId).toBe(traceId)
  })

  it('has the trace that the gateway began itself', async () => {
    const { get, line, lb } = await logged([await echoService()])
    traceCalls(lb, { tracerProvider: new BasicTracerProvider(), propagator: new W3CTraceContextPropagator() })
    const { json } = await get('/')
    expect((await line()).traceId).toBe(json.headers.traceparent.split('-')[1])
  })

  it('lists each attempt with its instance, outcome and time', async () => {
    const instances = [
      await backend('dead'),
      await backend('hung', () => {}),
      await backend('busy', (_, response) => response.writeHead(503).end()),
      await backend('good'),
    ]
    await instances[0].stop()
    const strategy = () => ({ choose: ([first]) => first })
    const { get, line } = await logged(instances, { strategy, circuitBreaker: false, timeout: { attempt: 1000 } })
    await get('/')
    const { attemptLog, duration } = await line()
    expect(attemptLog.map(({ instance, outcome }) => [instance, outcome])).toEqual(
      ['ECONNREFUSED', 'TIMEOUT', 503, 200].map((outcome, index) => [`127.0.0.1:${instances[index].port}`, outcome]),
    )
    expect([attemptLog[1].wait > 500, attemptLog[2].start > 990, attemptLog[3].start < duration]).toEqual([
      true,
      true,
      true,
    ])
  })
})

describe('the command', () => {
  const config = (service) => `gateway:
  server: { address: 127.0.0.1, port: 0 }
  access-log: true
  routes: [{ uri: "${service.url}" }]`

  it('writes nothing but JSON with --log-format json, and has the process’s metrics', async () => {
    const dead = await backend('dead')
    await dead.stop()
    const run = runGateway(['--log-format', 'json', '--admin-port', '0'], {
      cwd: folderWith({ 'evenkeel.yml': config(dead) })(),
    })
    await eventually(() => expect(run.output).toContain('Listening on'))
    const [port, adminPort] = /Listening on \S+:(\d+), admin on \S+:(\d+)/.exec(run.output).slice(1).map(Number)
    await send(port, '/')
    expect((await send(adminPort, '/actuator/prometheus')).text).toMatch(
      /process_cpu_seconds_total.*nodejs_eventloop_lag/s,
    )
    run.child.kill('SIGTERM')
    expect(await run.exited).toBe(0)
    expect(
      run.output
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toContainEqual(
      expect.objectContaining({
        level: 'error',
        err: expect.objectContaining({ message: expect.stringContaining('ECONNREFUSED') }),
      }),
    )
  })

  it('traces with the plugin of the docs', async () => {
    const { code } = codeBlocks('docs/gateway/operating.md').find(({ title }) => title === 'tracing.mjs')
    // Inside the package, so that its own name resolves.
    mkdirSync(`${ROOT}/.tmp`, { recursive: true })
    const folder = mkdtempSync(`${ROOT}/.tmp/tracing-`)
    onTestFinished(() => rmSync(folder, { recursive: true }))
    writeFileSync(`${folder}/tracing.mjs`, code)
    writeFileSync(`${folder}/evenkeel.yml`, config(await echoService()))
    const run = await serveGateway(['--plugin', 'tracing.mjs'], { cwd: folder })
    const traceId = (await run.get('/')).json.headers.traceparent.split('-')[1]
    await eventually(() => expect(run.output).toContain(`traceId: '${traceId}'`))
  })
})

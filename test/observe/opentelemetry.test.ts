import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { W3CTraceContextPropagator } from '@opentelemetry/core'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'
import { expect, it, onTestFinished } from 'vitest'
import { traceCalls } from '../../src/observe/opentelemetry/index.js'
import { balancerFor, fetchText, named } from '../support/balancer.js'
import { backend, freePort } from '../support/servers.js'

const inOrder = { strategy: () => ({ choose: ([first]) => first }) }
const unavailable = (_, response) => response.writeHead(503).end()
const INCOMING = '00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01'
const traceparentOf = (span) => `00-${span.spanContext().traceId}-${span.spanContext().spanId}-01`
const parentIdOf = (span) => span.parentSpanContext?.spanId

function sdk() {
  const exporter = new InMemorySpanExporter()
  const tracerProvider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
  const ofKind = (kind) => () =>
    exporter.getFinishedSpans().filter((span) => span.kind === kind && span.instrumentationScope.name === 'evenkeel')
  return { tracerProvider, calls: ofKind(SpanKind.INTERNAL), attempts: ofKind(SpanKind.CLIENT) }
}

function traced(lb, options = {}) {
  const spans = sdk()
  const stop = traceCalls(lb, {
    tracerProvider: spans.tracerProvider,
    propagator: new W3CTraceContextPropagator(),
    ...options,
  })
  return { ...spans, stop }
}

function registerGlobally() {
  const spans = sdk()
  trace.setGlobalTracerProvider(spans.tracerProvider)
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
  propagation.setGlobalPropagator(new W3CTraceContextPropagator())
  onTestFinished(() => {
    for (const api of [trace, context, propagation]) api.disable()
  })
  return spans
}

it('makes a span for the call and one for each attempt, which its instance is told of', async () => {
  const [a, b] = [await backend('a', unavailable), await backend('b')]
  const lb = balancerFor([a, b], inOrder)
  const spans = traced(lb)
  await fetchText(lb, 'http://orders/items/7?token=secret')

  const [call] = spans.calls()
  const [first, second] = spans.attempts()
  expect(call).toMatchObject({ name: 'orders GET /items/{id}', status: { code: SpanStatusCode.UNSET } })
  expect(call.attributes).toMatchObject({ 'evenkeel.attempts': 2, 'http.response.status_code': 200 })
  expect([first, second].map(parentIdOf)).toEqual([call.spanContext().spanId, call.spanContext().spanId])
  expect(first).toMatchObject({ status: { code: SpanStatusCode.ERROR }, attributes: { 'error.type': '503' } })
  expect(second.name).toBe('GET /items/{id}')
  expect(second.attributes).toEqual({
    'peer.service': 'orders',
    'http.request.method': 'GET',
    'url.template': '/items/{id}',
    'url.full': `${b.url}/items/7`,
    'server.address': '127.0.0.1',
    'server.port': b.port,
    'http.request.resend_count': 1,
    'http.response.status_code': 200,
    'evenkeel.instance.id': 'b',
    'evenkeel.lane': 'default',
    'evenkeel.attempt.hedge': false,
    'evenkeel.attempt.status': 'success',
  })
  expect([a, b].map(({ requests }) => requests[0].headers.traceparent)).toEqual([first, second].map(traceparentOf))
})

it('traces both sides of a hedge, and the loser is no error', async () => {
  const [slow, quick] = [await backend('slow', () => {}), await backend('quick')]
  const lb = balancerFor([slow, quick], { ...inOrder, hedge: { delay: 5 } })
  const spans = traced(lb)
  await fetchText(lb)
  const of = (id) => spans.attempts().find(({ attributes }) => attributes['evenkeel.instance.id'] === id)
  expect(of('slow')).toMatchObject({
    status: { code: SpanStatusCode.UNSET },
    attributes: { 'evenkeel.attempt.status': 'discarded' },
  })
  expect(of('quick').attributes['evenkeel.attempt.hedge']).toBe(true)
  expect(parentIdOf(of('quick'))).toBe(spans.calls()[0].spanContext().spanId)
  expect(quick.requests[0].headers.traceparent).toBe(traceparentOf(of('quick')))
})

it("keeps each of many concurrent, retried calls in its caller's trace, with the global SDK", async () => {
  const good = await backend('good')
  const service = { ...inOrder, circuitBreaker: false, retry: { budget: false }, maxConnections: 2 }
  const lb = balancerFor([await backend('bad', unavailable), good], service)
  traceCalls(lb)
  const spans = registerGlobally()
  const parents = await Promise.all(
    Array.from({ length: 30 }, (_, index) =>
      trace.getTracer('app').startActiveSpan('handle', async (span) => {
        await fetchText(lb, `http://orders/${index}`)
        return span.spanContext()
      }),
    ),
  )
  expect(spans.attempts()).toHaveLength(60)
  expect(spans.calls().map(parentIdOf).sort()).toEqual(parents.map(({ spanId }) => spanId).sort())
  expect(good.requests).toHaveLength(30)
  for (const { url, headers } of good.requests) expect(headers.traceparent).toContain(parents[url.slice(1)].traceId)
})

it("continues the trace in a request's own headers when no span is active", async () => {
  const a = await backend('a')
  const lb = balancerFor([a])
  const spans = traced(lb)
  await fetchText(lb, 'http://orders/', { headers: { TraceParent: INCOMING, tracestate: 'vendor=1' } })
  expect(parentIdOf(spans.calls()[0])).toBe('b7ad6b7169203331')
  expect(a.requests[0].headers).toMatchObject({
    traceparent: traceparentOf(spans.attempts()[0]),
    tracestate: 'vendor=1',
  })
})

it('prefers the active span, and does not mix in the state of another trace', async () => {
  const a = await backend('a')
  const lb = balancerFor([a])
  registerGlobally()
  traceCalls(lb)
  await trace.getTracer('app').startActiveSpan('handle', async (span) => {
    await fetchText(lb, 'http://orders/', { headers: { traceparent: INCOMING, tracestate: 'vendor=1' } })
    expect(a.requests[0].headers.traceparent).toContain(span.spanContext().traceId)
  })
  expect(a.requests[0].headers).not.toHaveProperty('tracestate')
})

it('leaves headers alone without an SDK, or with propagator: false', async () => {
  const a = await backend('a')
  const [bare, silent] = [balancerFor([a]), balancerFor([a])]
  traceCalls(bare)
  const spans = traced(silent, { propagator: false })
  const headers = { traceparent: INCOMING, tracestate: 'vendor=1' }
  for (const lb of [bare, silent]) await fetchText(lb, 'http://orders/', { headers })
  expect(a.requests).toMatchObject([{ headers }, { headers }])
  expect(spans.attempts()).toHaveLength(1)
})

it('records failures, with no attempt span when there was no instance', async () => {
  const lb = balancerFor([{ host: '127.0.0.1', port: await freePort() }], { retry: false })
  const spans = traced(lb)
  await expect(lb.fetch('http://orders/')).rejects.toThrow()
  await expect(lb.fetch('http://nobody/')).rejects.toThrow()
  expect(spans.calls().map(({ attributes }) => attributes['error.type'])).toEqual(['ECONNREFUSED', 'NO_INSTANCE'])
  expect(spans.attempts()).toMatchObject([
    { status: { code: SpanStatusCode.ERROR, message: expect.stringContaining('ECONNREFUSED') } },
  ])
})

it('traces execute(), and ends the spans of a call that outlives the tracing', async () => {
  const lb = balancerFor([named('a')])
  const spans = traced(lb)
  await lb.execute('orders', () => spans.stop(), { route: 'Orders/Find' })
  await lb.execute('orders', () => {})
  expect([...spans.calls(), ...spans.attempts()].map(({ name }) => name)).toEqual(['orders Orders/Find', 'Orders/Find'])
})

it('keeps a secret in the path out of the spans', async () => {
  const lb = balancerFor([await backend('a')])
  const spans = traced(lb)
  await fetchText(lb, 'http://orders/reset/hunter2', { evenkeel: { route: '/reset/{token}' } })
  expect(spans.attempts()[0].attributes['url.full']).toMatch(/:\d+\/reset\/\{token\}$/)
})

it('checks its options', () => {
  expect(() => traceCalls(balancerFor([]), { tracerProvider: {} })).toThrow(/tracerProvider must be a TracerProvider/)
})

it('gives an attempt its lane, and leaves tracing on for what its answer sets off', async () => {
  const canary = { rules: [{ percent: 100, to: { version: 'v2' } }] }
  const lb = balancerFor([(await backend('a')).with({ version: 'v2' })], { canary })
  const spans = registerGlobally()
  traceCalls(lb)
  const isRecording = await new Promise((resolve, onError) => {
    const onComplete = () => resolve(trace.getTracer('test').startSpan('after').isRecording())
    const handler = { onConnect() {}, onHeaders() {}, onData() {}, onComplete, onError }
    lb.dispatcher.dispatch({ origin: 'http://orders', path: '/', method: 'GET' }, handler)
  })
  expect([isRecording, spans.attempts()[0].attributes['evenkeel.lane']]).toEqual([true, 'version=v2'])
})

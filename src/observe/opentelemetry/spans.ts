// Attribute names outside `evenkeel.` are those of OpenTelemetry's conventions for HTTP clients.
import {
  type Attributes,
  type Context,
  context,
  createContextKey,
  defaultTextMapGetter,
  defaultTextMapSetter,
  type Span,
  SpanKind,
  SpanStatusCode,
  type TextMapPropagator,
  type Tracer,
  trace,
} from '@opentelemetry/api'
import type { Observer } from '../../call/reporter.js'
import type { AttemptChosen } from '../../core/hooks.js'
import { originOf } from '../../core/instance.js'
import type { LoadBalancerRequest } from '../../core/request.js'
import { isSecretName } from '../../core/secrets.js'
import { messageOf } from '../../support/thrown.js'
import { errorType } from '../error-type.js'

/** Every SDK and instrumentation honours it. Its own name for it is in @opentelemetry/core, which we do not need. */
const SUPPRESS_TRACING = createContextKey('OpenTelemetry SDK Context Key SUPPRESS_TRACING')

/** Contexts are kept here and passed by hand, so a retry or hedge finds its parent with or without a context manager. */
interface TracedCall {
  readonly span: Span
  readonly context: Context
  /** By the attempt's number. One that got no instance has no span. */
  readonly attempts: Map<number, Span>
}

export function spanObserver(tracer: Tracer, propagator: TextMapPropagator | undefined): Observer {
  const calls = new WeakMap<LoadBalancerRequest, TracedCall>()

  /** A proxy that has no span of its own continues the trace that its request came with. */
  const parentOf = (request: LoadBalancerRequest) => {
    const active = context.active()
    return !propagator || trace.getSpan(active)
      ? active
      : propagator.extract(active, request.headers, defaultTextMapGetter)
  }

  return {
    onCallStart({ request }) {
      const parent = parentOf(request)
      const name = `${request.serviceId} ${endpointName(request) ?? ''}`.trim()
      const span = tracer.startSpan(name, { attributes: requestAttributes(request) }, parent)
      calls.set(request, { span, context: trace.setSpan(parent, span), attempts: new Map() })
    },

    onChosen(event) {
      const { request, attempt } = event
      const call = calls.get(request)
      const options = { kind: SpanKind.CLIENT, attributes: attemptAttributes(event) }
      call?.attempts.set(attempt, tracer.startSpan(endpointName(request) ?? request.serviceId, options, call.context))
    },

    transform({ headers }, _instance, { request, attempt }) {
      const call = calls.get(request)
      const span = call?.attempts.get(attempt)
      if (!call || !span || !propagator) return
      // The state belongs to the parent that is being replaced. If that was ours, the span carries it on.
      if (propagator.fields().includes('tracestate')) delete headers.tracestate
      propagator.inject(trace.setSpan(call.context, span), headers, defaultTextMapSetter)
    },

    // Without a propagator, it is the other tracer that writes the headers.
    untraced: propagator && ((send) => context.with(context.active().setValue(SUPPRESS_TRACING, true), send)),

    onComplete({ request, attempt, status, statusCode, error }) {
      const span = calls.get(request)?.attempts.get(attempt)
      if (!span) return
      span.setAttribute('evenkeel.attempt.status', status)
      // Losing a race is no error.
      end(span, statusCode, status === 'failed' ? error : undefined)
    },

    onCallEnd({ request, statusCode, error }) {
      const call = calls.get(request)
      if (call) end(call.span.setAttribute('evenkeel.attempts', call.attempts.size), statusCode, error)
    },
  }
}

function endpointName({ method, route }: LoadBalancerRequest): string | undefined {
  return [method, route].join(' ').trim() || undefined
}

function requestAttributes({ serviceId, method, route }: LoadBalancerRequest): Attributes {
  return { 'peer.service': serviceId, 'http.request.method': method, 'url.template': route }
}

function attemptAttributes({ request, instance, attempt, hedge, lane }: AttemptChosen): Attributes {
  // The query may hold a secret, and so does the path of `/reset/{token}`.
  const path = isSecretName(request.route ?? '') ? request.route : request.path
  return {
    ...requestAttributes(request),
    'server.address': instance.host,
    'server.port': instance.port,
    'url.full': path && originOf(instance) + path,
    'http.request.resend_count': attempt > 1 ? attempt - 1 : undefined,
    'evenkeel.instance.id': instance.instanceId,
    'evenkeel.lane': lane,
    'evenkeel.attempt.hedge': hedge,
  }
}

function end(span: Span, statusCode: number | undefined, error: unknown): void {
  if (statusCode !== undefined) span.setAttribute('http.response.status_code', statusCode)
  if (error !== undefined) {
    span
      .setAttribute('error.type', errorType(error))
      .setStatus({ code: SpanStatusCode.ERROR, message: messageOf(error) })
  } else if (statusCode !== undefined && statusCode >= 400) {
    span.setAttribute('error.type', String(statusCode)).setStatus({ code: SpanStatusCode.ERROR })
  }
  span.end()
}

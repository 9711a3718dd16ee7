import { propagation, type TextMapPropagator, type TracerProvider, trace } from '@opentelemetry/api'
import type * as v from 'valibot'
import { parseOptions } from '../../core/parse-options.js'
import { internalsOf } from '../../http/internals.js'
import type { LoadBalancer } from '../../load-balancer.js'
import { implementing, orOff, section } from '../../support/schema.js'
import { spanObserver } from './spans.js'

const optionsSchema = section({
  /** Default: the global one. */
  tracerProvider: implementing<TracerProvider>('a TracerProvider', 'getTracer'),
  /** Writes the trace headers; `false` leaves headers alone. Default: the global one. */
  propagator: orOff(implementing<TextMapPropagator>('a TextMapPropagator', 'inject', 'extract', 'fields')),
})

export type TracingOptions = v.InferInput<typeof optionsSchema>

/** Makes a span for each call of the balancer, and under it one for each attempt. Returns the way to stop. */
export function traceCalls(lb: LoadBalancer, options: TracingOptions = {}): () => void {
  const { engine } = internalsOf(lb)
  const { tracerProvider = trace, propagator = propagation } = parseOptions(optionsSchema, options, 'tracing options')
  return engine.observe(spanObserver(tracerProvider.getTracer('evenkeel'), propagator || undefined))
}

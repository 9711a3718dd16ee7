import type { IncomingMessage, ServerResponse } from 'node:http'
import { type Metric, Registry, type RegistryContentType } from 'prom-client'
import * as v from 'valibot'
import { ConfigError, parseOptions } from '../../core/parse-options.js'
import { internalsOf } from '../../http/internals.js'
import type { LoadBalancer } from '../../load-balancer.js'
import { implementing, list, section, wholeNumber } from '../../support/schema.js'
import { messageOf } from '../../support/thrown.js'
import { currentTest } from './labels.js'
import { requestMetrics } from './requests.js'
import { stateMetrics } from './state.js'

type AnyRegistry = Registry<RegistryContentType>

const BUCKETS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10]
const RISING = 'must be seconds in rising order'

const optionsSchema = section({
  /** Where the metrics are registered. Default: a new registry. */
  registry: implementing<AnyRegistry>('a prom-client Registry', 'registerMetric', 'getSingleMetric'),
  /** The upper bounds of the histograms, in seconds. */
  buckets: v.pipe(
    list(v.pipe(v.number(RISING), v.finite(RISING))),
    v.check((bounds) => bounds.every((bound, index) => bound > (bounds[index - 1] ?? 0)), RISING),
  ),
  /** Values of `uri` for each service. 0 leaves paths out. Default 100. */
  maxRoutes: wholeNumber(0),
  /** Label sets for each metric. Default 10,000. */
  maxSeries: wholeNumber(1),
})

export type PrometheusOptions = v.InferInput<typeof optionsSchema>

export interface PrometheusMetrics {
  readonly registry: AnyRegistry
  /** Answers a scrape with all that the registry holds. For node:http or Express. */
  handler(request: IncomingMessage, response: ServerResponse): void
  /** Stops measuring, and takes the metrics out of the registry. Closing the balancer does so too. */
  stop(): void
}

/** Measures every call of the balancer from now on. */
export function prometheusMetrics(lb: LoadBalancer, options: PrometheusOptions = {}): PrometheusMetrics {
  const { engine } = internalsOf(lb)
  const settings = parseOptions(optionsSchema, options, 'Prometheus options')
  const { registry = new Registry(), buckets = BUCKETS, maxRoutes = 100, maxSeries = 10_000 } = settings
  const limits = { maxSeries, currentTest: () => currentTest(engine.services.contexts()) }
  const requests = requestMetrics(engine, { buckets, maxRoutes }, limits)
  const state = stateMetrics(engine, limits)

  const unregister = register(registry, [...requests.metrics, ...state.metrics])
  const subscription = engine.events.subscribe(state.onEvent)
  subscription.add(engine.observe(requests.observer))
  subscription.add(unregister)

  return {
    registry,
    handler(_request, response) {
      registry.metrics().then(
        (text) => response.writeHead(200, { 'content-type': registry.contentType }).end(text),
        (error) => {
          engine.environment.log.error(`collecting metrics failed: ${messageOf(error)}`, { err: error })
          response.writeHead(500).end()
        },
      )
    },
    stop: () => subscription.unsubscribe(),
  }
}

/** Registers all of the metrics or none, and returns the way to undo that. */
function register(registry: AnyRegistry, metrics: readonly Metric[]): () => void {
  // The types leave the name out. It is read now because an OpenMetrics registry renames counters.
  const names = metrics.map((metric) => (metric as Metric & { name: string }).name)
  const taken = names.find((name) => registry.getSingleMetric(name))
  if (taken) {
    const message = `already has ${taken}; give each balancer a registry of its own`
    throw new ConfigError('Prometheus options', [{ path: ['registry'], message }])
  }
  for (const metric of metrics) registry.registerMetric(metric)
  return () => {
    for (const name of names) registry.removeSingleMetric(name)
  }
}

// It reaches inside the package to time the match alone. With a whole request around it, any index would look good.

import { Exchange } from '../../build/gateway/exchange/exchange.js'
import { RouteLoader } from '../../build/gateway/routes/loader.js'
import { internalsOf } from '../../build/http/internals.js'
import { createLoadBalancer, staticDiscovery } from '../../build/index.js'
import { interleave, ratio } from '../support/measure.mjs'
import { table, target } from '../support/report.mjs'

/** The predicates of route `n`, and the path and host of a request for it. */
const SHAPES = {
  'a path prefix': (n) => [[`Path=/service-${n}/**`], `/service-${n}/items/7`, 'shop.test'],
  'a segment after a variable': (n) => [
    [`Path=/api/{version}/service-${n}/**`, 'Method=GET'],
    `/api/v1/service-${n}/7`,
    'shop.test',
  ],
  'the host': (n) => [[`Host=tenant-${n}.test`, 'Path=/api/**'], '/api/items/7', `tenant-${n}.test`],
}

/** Gives the nanoseconds that it takes to find the last of `size` routes. */
function matcher(shape, size, count) {
  const { engine } = internalsOf(createLoadBalancer({ discovery: staticDiscovery() }))
  const routes = Array.from({ length: size }, (_, n) => ({ uri: 'lb://orders', predicates: shape(n)[0] }))
  const { table, settings } = new RouteLoader(engine, { environment: engine.environment, extensions: {} }, { routes })
    .current
  const [, path, host] = shape(size - 1)
  const request = { method: 'GET', path, query: '', headers: { host } }
  return () => {
    const start = performance.now()
    for (let done = 0; done < count; done++)
      if (table.match(new Exchange(undefined, settings, request)) !== table.routes[size - 1])
        throw new Error('wrong route')
    return ((performance.now() - start) * 1e6) / count
  }
}

export async function run({ quick }) {
  const count = quick ? 5000 : 200_000
  for (const [name, shape] of Object.entries(SHAPES)) {
    const costs = await interleave(
      { '10 routes': matcher(shape, 10, count), '2,000 routes': matcher(shape, 2000, count) },
      { rounds: quick ? 3 : 11, warmups: 2 },
    )
    table(`Matching the last route, where routes differ by ${name} (ns)`, costs)
    target('2,000 routes against 10', ratio(costs['2,000 routes'], costs['10 routes']), { atMost: 2 })
  }
}

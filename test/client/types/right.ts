import type { Readable } from 'node:stream'
import { expectTypeOf } from 'vitest'
import { type Client, createClient, get, typed } from '../../../src/client/index.js'
import { endpoints, lb, orders, type Page } from './orders.js'

type Order = { id: number; placed: Date }
const params = { id: 7 }
declare const page: Page

expectTypeOf(await orders.find({ params })).toEqualTypeOf<Order>()
expectTypeOf(await orders.maybe({ params })).toEqualTypeOf<Order | undefined>()
expectTypeOf(await orders.create({ body: { item: 'keel' }, headers: { a: [1] } })).toEqualTypeOf<Order>()
expectTypeOf(await orders.list({ query: page })).toEqualTypeOf<string[]>()
expectTypeOf(await orders.download()).toEqualTypeOf<Readable>()
expectTypeOf(await orders.text({ signal: AbortSignal.timeout(1) })).toEqualTypeOf<string>()
expectTypeOf(await orders.remove({ params })).toBeUnknown()
expectTypeOf(orders).toEqualTypeOf<Client<typeof endpoints>>()
await orders.narrowed({ params: { shop: 'a', id: 7 } })
await orders.awkward({ params: { code: '123-a', rest: ['a', 'b'] } })
await orders.awkward({ params: { code: '123-a', rest: 'a', colour: 'red' } })

const whole = await orders.maybe.response({ params })
if (whole.ok) expectTypeOf(whole.body).toEqualTypeOf<Order>()
else expectTypeOf(whole.body).toBeUnknown()

declare const error: unknown
if (orders.create.isError(error)) expectTypeOf(error.body).toEqualTypeOf<{ reason: string }>()

const lenient = createClient(lb, {
  service: 'orders',
  endpoints,
  dismiss404: true,
  fallback: { find: () => undefined },
})
expectTypeOf(await lenient.find({ params })).toEqualTypeOf<Order | undefined>()
expectTypeOf(await lenient.surely({ params })).toEqualTypeOf<Order>()

const inline = createClient(lb, {
  service: 'orders',
  endpoints: { name: get('/users/{id}', { response: typed<string>() }), ping: get('/ping') },
  fallback: { name: (_cause, args) => String(args.params.id) },
})
expectTypeOf(await inline.name({ params })).toEqualTypeOf<string>()
expectTypeOf(await inline.ping()).toBeUnknown()

import * as v from 'valibot'
import { z } from 'zod'
import { createClient, del, get, post, typed } from '../../../src/client/index.js'
import type { LoadBalancer } from '../../../src/index.js'

export declare const lb: LoadBalancer

export interface Page {
  page: number
  sort?: string[]
}

const Order = z.object({ id: z.number(), placed: z.coerce.date() })
const NewOrder = v.object({ item: v.string(), count: v.optional(v.number(), 1) })

export const endpoints = {
  find: get('/orders/{id}', { response: Order }),
  maybe: get('/orders/{id}', { response: Order, dismiss404: true }),
  surely: get('/orders/{id}', { response: Order, dismiss404: false }),
  create: post('/orders', { body: NewOrder, response: Order, error: z.object({ reason: z.string() }) }),
  list: get('/orders', { query: typed<Page>(), response: typed<string[]>() }),
  narrowed: get('/shops/{shop}/orders/{id}', { params: z.object({ id: z.number() }) }),
  awkward: get('/{code:\\d{3}-\\p{L}}/cars{;colour}/{*rest}'),
  download: get('/export', { responseType: 'stream' }),
  text: get('/motd', { responseType: 'text', timeout: { attempt: '1s' }, retry: { statuses: [503] } }),
  remove: del('/orders/{id}'),
}

export const orders = createClient(lb, { service: 'orders', endpoints })

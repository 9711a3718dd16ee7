// Each line with a comment must fail to compile, with that text in its message.
import { createClient, get } from '../../../src/client/index.js'
import { endpoints, lb, orders } from './orders.js'

const service = 'orders'

orders.find() // Expected 1 arguments, but got 0
orders.find({}) // Property 'params' is missing
orders.find({ params: {} }) // Property 'id' is missing in type '{}' but required in type '{ id: PathValue; }'
orders.find({ params: { id: 7, shop: 1 } }) // 'shop' does not exist in type '{ id: PathValue; }'
orders.find({ params: { id: undefined } }) // Type 'undefined' is not assignable
orders.find({ params: { id: 7 }, body: 1 }) // 'body' does not exist
orders.narrowed({ params: { shop: 'a', id: '7' } }) // Type 'string' is not assignable to type 'number'
orders.awkward({ params: { code: '123-a' } }) // Property 'rest' is missing
orders.create({}) // Property 'body' is missing
orders.create({ body: { item: 7 } }) // Type 'number' is not assignable to type 'string'
orders.create({ body: { count: 1 } }) // Property 'item' is missing
orders.list({ query: {} }) // Property 'page' is missing in type '{}' but required in type 'Page'
orders.text({ query: { a: { b: 1 } } }) // 'b' does not exist
orders.maybe({ params: { id: 7 } }).then((order) => order.id) // 'order' is possibly 'undefined'
orders.fnid() // Property 'fnid' does not exist
get('/', { responseType: 'blob' }) // Type '"blob"' is not assignable
createClient(lb, { service, endpoints, fallback: { text: () => 7 } }) // Type 'number' is not assignable
createClient(lb, { service, endpoints, fallback: { txet: () => '' } }) // 'txet' does not exist

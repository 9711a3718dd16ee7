import * as v from 'valibot'
import { callback, headerName, section, text } from '../support/schema.js'
import { guarded, type Log } from './logger.js'
import type { LoadBalancerRequest } from './request.js'

type ReadKey = (request: LoadBalancerRequest) => string | undefined

/** Where to find the value that identifies a user or an object. */
export const requestKeySchema = v.union(
  [
    callback<ReadKey>(),
    v.pipe(
      section({ header: headerName, cookie: text, query: text }),
      v.check((places) => Object.keys(places).length > 0, 'must name a header, a cookie or a query parameter'),
    ),
  ],
  'must be { header }, { cookie }, { query } or a function',
)

export type RequestKey = v.InferOutput<typeof requestKeySchema>

/** Reads the first of header, cookie and query that the request has. An empty value counts as none. */
export function keyReader(key: RequestKey, log: Log): ReadKey {
  if (typeof key === 'function') {
    return (request) => {
      const value: unknown = guarded(log, 'a "by" function', () => key(request))
      return typeof value === 'number' || (typeof value === 'string' && value) ? String(value) : undefined
    }
  }
  const { header, cookie, query } = key
  return (request) =>
    (header && request.header(header)) ||
    (cookie && request.cookie(cookie)) ||
    (query && request.query(query)) ||
    undefined
}

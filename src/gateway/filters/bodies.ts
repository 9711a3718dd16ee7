// Filters that hold a whole body in memory, within `limits.maxBufferedBody`.
import * as v from 'valibot'
import { text } from '../../support/schema.js'
import { GatewayError } from '../errors.js'
import type { Exchange } from '../exchange/exchange.js'
import type { Reply } from '../exchange/reply.js'
import { filter, reference, resolveReference } from '../factories/factory.js'
import { atLeastOne } from '../predicates/request.js'
import { flagOr, ignored } from '../settings/relaxed.js'
import { bodyClass, parseJson } from '../text/body-class.js'
import { withoutMembers } from '../text/json-members.js'
import type { Awaitable, Content, GatewayExchange } from '../types.js'

type Rewrite = (body: unknown, exchange: GatewayExchange) => Awaitable<Content | undefined>

/** `status` says whose fault a broken body is. */
function decode(read: (body: Buffer) => unknown, body: Buffer, status: number): unknown {
  try {
    return read(body)
  } catch (cause) {
    throw new GatewayError(status, 'The body is not valid JSON.', { cause })
  }
}

const hasBody = ({ method }: Exchange, { status }: Reply) => method !== 'HEAD' && ![101, 204, 304].includes(status)

export const CacheRequestBody = filter('bodyClass', { bodyClass }, ({ bodyClass }) => ({
  async pre(exchange) {
    exchange.attributes.set('cachedRequestBody', decode(bodyClass, await exchange.readBody(), 400))
  },
}))

const rewriting = { inClass: bodyClass, outClass: ignored, rewriteFunction: reference }

export const ModifyRequestBody = filter(
  'rewriteFunction',
  { ...rewriting, contentType: v.optional(text) },
  ({ inClass, rewriteFunction, contentType }, { runtime }) => {
    const rewrite = resolveReference<Rewrite>(rewriteFunction, runtime.extensions.beans)
    return {
      async pre(exchange) {
        exchange.setBody((await rewrite(decode(inClass, await exchange.readBody(), 400), exchange)) ?? '')
        if (contentType) exchange.headers['content-type'] = contentType
      },
    }
  },
)

export const ModifyResponseBody = filter(
  'rewriteFunction',
  { ...rewriting, newContentType: v.optional(text) },
  ({ inClass, rewriteFunction, newContentType }, { runtime }) => {
    const rewrite = resolveReference<Rewrite>(rewriteFunction, runtime.extensions.beans)
    return {
      async post(exchange, reply) {
        if (!hasBody(exchange, reply)) return
        reply.setBody((await rewrite(decode(inClass, await reply.readBody(), 502), exchange)) ?? '')
        if (newContentType) reply.headers['content-type'] = newContentType
      },
    }
  },
)

export const RemoveJsonAttributesResponseBody = filter(
  'fieldList..., deleteRecursively',
  { fieldList: atLeastOne(text), deleteRecursively: flagOr(false) },
  ({ fieldList, deleteRecursively }) => ({
    pre({ headers }) {
      // A range of the body could not be parsed, and so not be cleaned.
      delete headers.range
    },
    async post(exchange, reply) {
      if (!hasBody(exchange, reply) || !/^application\/json\b/i.test(String(reply.headers['content-type']))) return
      const body = await reply.readBody()
      if (body.length === 0) return
      decode(parseJson, body, 502)
      reply.setBody(withoutMembers(body.toString(), fieldList, deleteRecursively))
    },
  }),
)

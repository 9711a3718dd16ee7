import * as v from 'valibot'
import { headerName } from '../../support/schema.js'
import { IncomingBody } from '../exchange/incoming-body.js'
import { filter } from '../factories/factory.js'
import { dataSize } from '../settings/relaxed.js'
import { valuesOf } from '../text/header-values.js'

/** As Spring words it, in powers of 1000. */
function readable(bytes: number): string {
  const power = Math.floor(Math.log10(bytes) / 3)
  return power < 1 ? `${bytes} B` : `${(bytes / 1000 ** power).toFixed(1)} ${'kMGTP'[power - 1]}B`
}

export const RequestSize = filter('maxSize', { maxSize: v.optional(dataSize, 5_000_000) }, ({ maxSize }) => ({
  pre({ body }) {
    // A chunked body has no length to check, so it is counted as it passes.
    if (body instanceof IncomingBody) body.maxBytes = Math.min(body.maxBytes, maxSize)
    const size = body?.length ?? 0
    if (size <= maxSize) return undefined
    const errorMessage = `Request size is larger than permissible limit. Request size is ${readable(size)} where permissible limit is ${readable(maxSize)}`
    return { status: 413, headers: { errorMessage } }
  },
}))

export const RequestHeaderSize = filter(
  'maxSize',
  { maxSize: v.optional(dataSize, 16_000), errorHeaderName: v.optional(headerName, 'errorMessage') },
  ({ maxSize, errorHeaderName }) => ({
    pre({ headers }) {
      const large = Object.keys(headers)
        .map((name) => ({ name, size: name.length + valuesOf(headers, name).join('').length }))
        .filter(({ size }) => size > maxSize)
      if (large.length === 0) return undefined
      const sizes = large.map(({ name, size }) => ` Request Header/s size for '${name}' is ${size}B.`)
      const message = `Request Header/s size is larger than permissible limit (${maxSize}B).${sizes.join('')}`
      return { status: 431, headers: { [errorHeaderName]: message } }
    },
  }),
)

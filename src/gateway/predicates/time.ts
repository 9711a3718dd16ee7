import * as v from 'valibot'
import { parsed, scalarText } from '../../support/schema.js'
import { predicate } from '../factories/factory.js'

/** The zone in brackets adds nothing to the offset. */
const ISO = /^((\d{4}-\d\d-\d\d)T\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(?:Z|[+-]\d\d:\d\d))(?:\[[\w/+:-]+\])?$/

function parseInstant(given: Date | string): number {
  if (given instanceof Date || /^\d+$/.test(given)) return Number(given)
  const [, instant = '', day = ''] = ISO.exec(given) ?? []
  // Date.parse rolls 30 February over into March.
  if (Number.isNaN(Date.parse(instant)) || !new Date(day).toISOString().startsWith(day))
    throw new SyntaxError('write epoch milliseconds, or a time with its offset such as 2030-01-20T17:42:47+01:00')
  return Date.parse(instant)
}

const instant = parsed(v.union([v.date(), scalarText], 'must be a time'), parseInstant, 'is not a time')

export const After = predicate('datetime', { datetime: instant }, ({ datetime }) => ({
  test: () => Date.now() > datetime,
}))

export const Before = predicate('datetime', { datetime: instant }, ({ datetime }) => ({
  test: () => Date.now() < datetime,
}))

export const Between = predicate(
  'datetime1, datetime2',
  { datetime1: instant, datetime2: instant },
  ({ datetime1, datetime2 }) => {
    if (datetime1 >= datetime2) throw new Error('datetime1 must be before datetime2')
    return { test: () => Date.now() > datetime1 && Date.now() < datetime2 }
  },
)

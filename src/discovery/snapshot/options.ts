import * as v from 'valibot'
import { duration, positiveDuration, strict, text } from '../../support/schema.js'

export const snapshotOptionsSchema = strict({
  file: text,
  maxAge: v.optional(positiveDuration, '1d'),
  wait: v.optional(duration, '1s'),
  recoveryGrace: v.optional(duration, '30s'),
})

export type SnapshotOptions = v.InferInput<typeof snapshotOptionsSchema>

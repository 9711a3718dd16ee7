import * as v from 'valibot'
import type { LoadBalancerRequest } from '../core/request.js'
import { requestKeySchema } from '../core/request-key.js'
import { pathPatternSchema } from '../support/patterns/path-matcher.js'
import {
  callback,
  dictionary,
  flag,
  headerName,
  httpMethod,
  list,
  numberBetween,
  oneOrMany,
  scalarText,
  section,
  strict,
  text,
} from '../support/schema.js'

const notEmpty = <T extends object>(message: string) =>
  v.check<T, string>((value) => Object.keys(value).length > 0, message)

/** In a list of rules, TypeScript gives each the keys of the others, as `undefined`. The type must allow for that. */
function ruleDictionary<const Value extends v.GenericSchema>(value: Value) {
  return dictionary(value) as v.GenericSchema<
    Record<string, v.InferInput<Value> | undefined>,
    Record<string, v.InferOutput<Value>>
  >
}

/** Metadata that an instance must have. `null` or '' asks for the key to be absent. */
const selectorSchema = v.pipe(ruleDictionary(v.nullable(scalarText)), notEmpty('must name some metadata'))
const expectedValues = ruleDictionary(oneOrMany(scalarText))

/** All that is given must hold. A list means any of its values. */
const conditionSchema = section({
  headers: expectedValues,
  cookies: expectedValues,
  query: expectedValues,
  path: oneOrMany(pathPatternSchema),
  method: oneOrMany(httpMethod),
})

const ruleSchema = v.pipe(
  strict({
    when: v.optional(
      v.union(
        [callback<(request: LoadBalancerRequest) => boolean>(), conditionSchema],
        'must be a condition or a function',
      ),
    ),
    /** From 0 to 100, in steps of 0.01. */
    percent: v.optional(numberBetween(0, 100)),
    /** What keeps a user on one side of the percentage. */
    by: v.optional(requestKeySchema),
    to: selectorSchema,
    /** With no such instance, go to the default lane. Default true. */
    fallback: v.optional(flag),
    /** Stop sending the percentage to a lane that is clearly worse than the default one. */
    guard: v.optional(flag),
  }),
  v.check((rule) => rule.when !== undefined || rule.percent !== undefined, 'needs "when" or "percent"'),
  v.check((rule) => rule.by === undefined || rule.percent !== undefined, 'has "by", which needs "percent"'),
  v.check((rule) => !rule.guard || rule.percent !== undefined, 'has "guard", which needs "percent"'),
)

export const canarySchema = section({
  /** This header's value picks the instances that have it under `metadataKey`. */
  header: headerName,
  /** Default `version`. */
  metadataKey: text,
  /** The first that matches wins, before `header`. */
  rules: list(ruleSchema),
  /** The lane of unmarked requests. Default: the instances that no rule names, or all if none is left. */
  default: selectorSchema,
})

export type CanaryOptions = v.InferOutput<typeof canarySchema>
export type CanaryRule = v.InferOutput<typeof ruleSchema>
export type Selector = v.InferOutput<typeof selectorSchema>

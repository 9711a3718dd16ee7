import * as v from 'valibot'
import { STRATEGY_NAMES } from '../../balancers/strategies.js'
import type { StrategyFactory } from '../../core/balancer.js'
import { loggerSchema } from '../../core/logger.js'
import type { SupplierDecorator } from '../../core/supplier.js'
import { STAGE_NAMES } from '../../options/options.js'
import { callback, dictionary, isRecord, list, section, strict, text } from '../../support/schema.js'
import type { ConfigProblem } from '../problems.js'
import { PROFILE_NAME } from '../profiles/profiles.js'
import type { Variables } from '../properties/placeholders.js'

function registered<Value extends v.GenericSchema>(value: Value, builtIn: readonly string[]) {
  return v.pipe(
    dictionary(value),
    v.check((given) => !builtIn.some((name) => name in given), 'must not use the name of a built-in one'),
  )
}

/** How to read a configuration, wherever it comes from. */
export const readEntries = section({
  /** Default: `SPRING_PROFILES_ACTIVE`, or else the file's `spring.profiles.active`. */
  profiles: list(v.pipe(text, v.regex(PROFILE_NAME, 'must be the name of a profile'))),
  /** Where placeholders are looked up. Default `process.env`. */
  env: v.custom<Variables>(isRecord, 'must be an object with the names of variables as its keys'),
  /** Your own strategies, by the names that a file may use for them. */
  strategies: registered(callback<StrategyFactory>(), STRATEGY_NAMES),
  /** Your own suppliers, by the names that a file may use for them. */
  suppliers: registered(callback<SupplierDecorator>(), STAGE_NAMES),
  /** Hears of Spring keys that have no effect here; throw to refuse the file. Default: a warning. */
  onUnsupported: callback<(keys: readonly ConfigProblem[]) => void>(),
}).entries

export const loadOptionsSchema = strict({ ...readEntries, logger: v.optional(loggerSchema) })

export type LoadOptions = v.InferInput<typeof loadOptionsSchema>

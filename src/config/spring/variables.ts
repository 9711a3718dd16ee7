// Environment variables override the keys that are moved as they are. `PropertyTree` sees to those that are carried.

import { settingsSchema } from '../../gateway/settings/settings.js'
import { parseFlag } from '../../support/text/relaxed-binding.js'
import type { Placeholders } from '../properties/placeholders.js'
import { type Key, type Property, relaxedKey, relaxedName, wholeStep } from '../properties/property.js'
import { keysForWords, type Shape } from '../schema/shape.js'

/** Where each prefix leads, weakest first. Those that are about more than the gateway count only if there is one. */
const PREFIXES: readonly [prefix: string, to: readonly string[], alone?: true][] = [
  ['spring.cloud.gateway', ['gateway'], true],
  ['spring.cloud.gateway.mvc', ['gateway'], true],
  ['spring.cloud.gateway.server.webmvc', ['gateway'], true],
  ['spring.cloud.gateway.server.webflux', ['gateway'], true],
  ['spring.security', ['gateway', 'security'], true],
  ['server', ['gateway', 'server']],
  ['spring.redis', ['gateway', 'redis']],
  ['spring.data.redis', ['gateway', 'redis']],
  ['evenkeel', [], true],
]

/** A variable's name does not show where one key ends and the next begins. */
const squashed = (keys: readonly Key[]) => keys.map((key) => relaxedKey(String(key)).replaceAll('.', '')).join('')

/** A service's file has `spring.security` too, which by itself makes no gateway. */
export const describesGateway = ({ steps }: Property) => steps[0]?.key === 'gateway' && steps[1]?.key !== 'security'

export function withVariables(moved: readonly Property[], placeholders: Placeholders, schema: Shape): Property[] {
  let properties = [...moved]
  const whole: Shape = { type: 'object', entries: { ...schema.entries, gateway: settingsSchema } }
  for (const [prefix, to, alone] of PREFIXES) {
    if (!alone && !properties.some(describesGateway)) continue
    for (const { name, words, value } of placeholders.variablesUnder(prefix)) {
      const path = [...to, ...words]
      const index = properties.findIndex(({ steps }) => squashed(steps.map(({ key }) => key)) === squashed(path))
      const steps = properties[index]?.steps ?? keysForWords(whole, path)?.map((key) => wholeStep(key))
      if (!steps || isBelowSwitchedOff(steps, properties)) continue
      const origin = { file: 'environment', steps: [wholeStep(name)], value }
      // A variable is taken as it is: a password may well hold "${".
      const property = { ...origin, steps, value: value.replaceAll('${', '\\${'), origin }
      properties[index === -1 ? properties.length : index] = property
      if (index === -1 && parseFlag(value) === false)
        properties = properties.filter((each) => !isBelowSwitchedOff(each.steps, [property]))
    }
  }
  return properties
}

/** What `evenkeel` has turned off with `false`, such as security, a variable for a key below it does not turn on. */
function isBelowSwitchedOff(steps: Property['steps'], properties: readonly Property[]): boolean {
  const name = relaxedName(steps)
  return properties.some(
    (each) => parseFlag(String(each.value)) === false && name.startsWith(`${relaxedName(each.steps)}.`),
  )
}

// Resilience4j's circuit breakers and time limiters, which tune the gateway's CircuitBreaker filters by name.
import type { Property } from '../properties/property.js'
import type { PropertyTree } from '../properties/property-tree.js'
import type { OptionWriter } from './option-writer.js'

const DEFAULT = 'default'
const MAX_BASES = 16

/** The keys that tune one breaker or limiter, with those that it inherits. */
interface Tuning {
  readonly exists: boolean
  at(key: string): PropertyTree
}

/** `gateway` are the gateway's own properties, which name the breakers that it uses. */
export function carryResilience4j(root: PropertyTree, breakers: OptionWriter, gateway: readonly Property[]): void {
  const breaker = root.at('resilience4j.circuitbreaker')
  const limiter = root.at('resilience4j.timelimiter')
  const texts = gateway.map(({ value }) => String(value))
  if (!texts.some((text) => /^\s*(?:CircuitBreaker|Hystrix)\b/.test(text))) return
  const switches = root.at('spring.cloud.circuitbreaker.resilience4j')
  const sections = [breaker, limiter].flatMap((kind) => [kind.at('instances'), kind.at('configs')])
  const listed = [...sections, switches.at('disable-time-limiter-map')].flatMap((each) => each.entries())
  const isNamed = (name: string) => texts.some((text) => text.includes(name) || text.includes('${'))
  for (const name of new Set([DEFAULT, ...listed.map(([key]) => String(key)).filter(isNamed)])) {
    const writer = breakers.child(name)
    const isOff = switches.at('disable-time-limiter-map').child(name).or(switches.at('disable-time-limiter'))
    const timeout = tuningOf(limiter, name).at('timeout-duration')
    const limit = timeout.text()
    if (isOff.flag()) writer.at('timeout').set(false, isOff)
    else writer.at('timeout').set(limit, timeout)
    carryBreaker(tuningOf(breaker, name), writer, breaker)
  }
  for (const [, config] of listed) config.at('cancel-running-future').acceptIf(true)
}

/** An instance, else a config of its name, else the default; each over its `base-config`. */
function tuningOf(kind: PropertyTree, name: string): Tuning {
  const configs = kind.at('configs')
  const instance = kind.at('instances').child(name)
  const chain = [instance.or(configs.child(name)).or(configs.child(DEFAULT))]
  while (chain.length < MAX_BASES) {
    const last = chain.at(-1) as PropertyTree
    const unnamed = last === instance ? configs.child(name).or(configs.child(DEFAULT)) : undefined
    const base = last
      .at('base-config')
      .parsed((text) => (configs.child(text).exists ? configs.child(text) : undefined), 'must name one of the configs')
    const next = base ?? unnamed
    if (!next || chain.includes(next)) break
    chain.push(next)
  }
  return {
    exists: chain.some(({ exists }) => exists),
    at(key) {
      // A value that a nearer one hides has been heeded too.
      const found = chain.map((each) => each.at(key))
      const nearest = found.reduce((near, far) => near.or(far))
      for (const each of found) if (each !== nearest) each.accept()
      return nearest
    },
  }
}

/** What the file leaves out has Resilience4j's default, as that is what its author ran with. */
function carryBreaker(tuning: Tuning, writer: OptionWriter, from: PropertyTree): void {
  if (!tuning.exists) return
  const read = <T>(key: string, get: (tree: PropertyTree) => T | undefined, usual: T) => get(tuning.at(key)) ?? usual
  const set = (option: string, key: string, value: string | number | boolean) =>
    writer.at(option).set(value, tuning.at(key).or(from))
  const whole = (key: string, usual: number) => read(key, (tree) => tree.integer(), usual)
  const percent = (tree: PropertyTree) => tree.parsed((text) => Number(text) || undefined, 'must be a percentage')

  const type = tuning.at('sliding-window-type')
  const isTimed = /^time/i.test(type.text() ?? '')
  if (isTimed) type.decline('the window counts the latest calls, 100 or minimum-number-of-calls if that is more')
  const minimum = whole('minimum-number-of-calls', 100)
  const size = whole('sliding-window-size', 100)
  const window = isTimed ? Math.max(100, minimum) : size
  const wait = read('wait-duration-in-open-state', (tree) => tree.text(), '60s')
  const grows = tuning.at('enable-exponential-backoff').flag()
  const longest = read('exponential-max-wait-duration-in-open-state', (tree) => tree.text(), '1d')
  tuning.at('automatic-transition-from-open-to-half-open-enabled').flag()
  writer.at('consecutiveFailures').set(false, from)
  set('failureRate', 'failure-rate-threshold', read('failure-rate-threshold', percent, 50) / 100)
  set('window', 'sliding-window-size', window)
  set('minimumCalls', 'minimum-number-of-calls', Math.min(minimum, window))
  set('ejectionTime', 'wait-duration-in-open-state', wait)
  set('maxEjectionTime', 'exponential-max-wait-duration-in-open-state', grows ? longest : wait)
  set(
    'trials',
    'permitted-number-of-calls-in-half-open-state',
    whole('permitted-number-of-calls-in-half-open-state', 10),
  )
}

// From the documents of a configuration to checked options.

import { ConfigError, type ConfigIssue, formatPath, parseOptions } from '../../core/parse-options.js'
import { UNREAD_IMPORTS } from '../../gateway/settings/settings.js'
import type { LoadBalancerOptions } from '../../options/options.js'
import { isRecord } from '../../support/schema.js'
import type { DiscoveryData } from '../discovery/discovery.js'
import type { ReadFile } from '../imports/files.js'
import type { Gathered } from '../imports/gather.js'
import { ConfigFileError, type ConfigProblem, type Findings, inOrder, listProblems } from '../problems.js'
import { ENCRYPTED_ADVICE, Placeholders, variablesOf } from '../properties/placeholders.js'
import { EMPTY_TABLE, type Layer, mergeLayers, type Property } from '../properties/property.js'
import type { LoadOptions } from '../schema/read-options.js'
import { fileSchema } from '../schema/schema.js'
import type { OwnInstance } from '../spring/own-instance.js'
import { isOwnKey, isSpring, translate } from '../spring/translate.js'
import { describesGateway } from '../spring/variables.js'
import { type Bound, bind } from './bind.js'
import { resolveNamedFiles } from './named-files.js'

export interface Origin {
  /** For a problem that belongs to no one line. */
  readonly name: string
  readonly read: ReadFile
  /** Set if the documents were found from files on this machine. */
  readonly gathered?: Gathered
  readonly overlay?: readonly Layer[]
  readonly registers?: boolean | undefined
}

export interface Configuration {
  readonly name: string
  /** How many values its documents have. */
  readonly size: number
  readonly options: Omit<LoadBalancerOptions, 'discovery'>
  readonly discovery: DiscoveryData | undefined
  /** How the application describes itself to its registry. */
  readonly own: OwnInstance | undefined
  readonly unsupported: readonly ConfigProblem[]
  readonly fatal: readonly ConfigProblem[]
  /** The required imports that were not read. They are among `unsupported` too, and stop only a gateway. */
  readonly unread: readonly ConfigProblem[]
  /** Whether it has a gateway to run, and not only a service's own `spring.security`. */
  readonly hasGateway: boolean
  /** Whether it names remote entries that were not read. */
  readonly isPartial: boolean
  /** Adds the file and the line to an issue that is found in `options` later. */
  place(issue: ConfigIssue): ConfigProblem
}

/** Throws `INVALID_CONFIG` with every problem at once. */
export async function interpret(below: readonly Layer[], origin: Origin, given: LoadOptions): Promise<Configuration> {
  const { strategies = {}, suppliers = {} } = given
  const { name, gathered, overlay = [] } = origin
  const size = [...below, ...overlay].flat().length
  const schema = fileSchema(Object.keys(strategies), Object.keys(suppliers))
  const findings: Findings = { unsupported: [...(gathered?.unsupported ?? [])], fatal: [...(gathered?.fatal ?? [])] }
  const placeholders = new Placeholders([...below, ...overlay].flat(), variablesOf(given), findings.unsupported)
  const unfilled: ConfigProblem[] = []
  const translations = inOneDialect(below, overlay).map((layers) =>
    translate(layers, { placeholders, schema, followed: gathered?.followed, registers: origin.registers }),
  )
  const layers = translations.flatMap(({ carried, moved, problems, unsupported }) => {
    unfilled.push(...problems)
    findings.unsupported.push(...unsupported)
    return [carried, fillPlaceholders(moved, placeholders, unfilled, findings)]
  })

  const bound = bind(mergeLayers(layers), schema)
  const place = (issue: ConfigIssue) => placeIssue(issue, bound, name)
  const unreadable = (await resolveNamedFiles(bound, origin.read, gathered?.classpath)).map(place)
  const invalid = [...issuesOf(() => parseOptions(schema, bound.data, 'options')), ...repeatedNames(bound.data)]

  // A value that could not be had in the first place fails its check too, and is reported only once.
  const causes = [...unfilled, ...unreadable]
  const blamed = new Set(causes.map(({ key }) => key))
  const problems = [...causes, ...bound.problems, ...invalid.map(place).filter(({ key }) => !blamed.has(key))]
  if (problems.length > 0) throw new ConfigFileError(problems, findings.fatal)

  const { $schema, discovery, ...options } = bound.data
  for (const service of [options.defaults, ...Object.values(options.services ?? {})]) {
    if (isRecord(service)) putCodeInPlace(service, given)
  }
  // The commands and `bootstrap` register, and either read what is remote or serve nothing.
  const unasked = (!origin.registers && gathered?.unasked) || []
  const unread = inOrder(gathered?.unread ?? [])
  const lacking = inOrder([...unread, ...(gathered?.failed ?? []), ...unasked])
  const mayFollow = unread.length === 0 && !gathered?.failed.length && unasked.every(({ hasSource }) => hasSource)
  const mark = { [UNREAD_IMPORTS]: { lines: listProblems(lacking).trim(), mayFollow } }
  return {
    name,
    size,
    options: lacking.length > 0 ? { ...options, gateway: { ...Object(options.gateway), ...mark } } : options,
    unread,
    discovery: discovery as DiscoveryData,
    own: translations.findLast(({ own }) => own)?.own,
    unsupported: inOrder([...findings.unsupported, ...unread]),
    fatal: inOrder(findings.fatal),
    hasGateway: Object.keys(options.gateway ?? { security: true }).join() !== 'security',
    isPartial: gathered?.isPartial ?? false,
    place,
  }
}

/** The documents as one configuration, or as two if only one part is in Spring's keys. */
function inOneDialect(below: readonly Layer[], overlay: readonly Layer[]): (readonly Layer[])[] {
  const isOwn = (layers: readonly Layer[]) => !isSpring(layers.flat()) && layers.flat().some(isOwnKey)
  const differ = (isOwn(below) && isSpring(overlay.flat())) || (isSpring(below.flat()) && isOwn(overlay))
  return differ ? [below, overlay] : [[...below, ...overlay]]
}

function fillPlaceholders(
  properties: Layer,
  placeholders: Placeholders,
  refusals: ConfigProblem[],
  findings: Findings,
) {
  const isUnder = ({ steps }: Property, ...keys: string[]) => keys.every((key, index) => steps[index]?.key === key)
  // In `RewritePath=/a/(?<rest>.*), /${rest}`, the name is the expression's, even if a variable has it too.
  const gatewayTexts = properties.filter((each) => isUnder(each, 'gateway')).map(({ value }) => String(value))
  const groups = new Set(gatewayTexts.flatMap((text) => text.match(/(?<=\(\?<)\w+(?=>)/g) ?? []))
  const listFor = (property: Property, { message }: ConfigProblem) => {
    if (!property.origin) return refusals
    // Most of Spring's `server` is not about the gateway, and may hold what only Java can fill in.
    if (isUnder(property, 'gateway', 'server'))
      return isUnder(property, 'gateway', 'server', 'ssl') ? findings.fatal : []
    if (isUnder(property, 'gateway', 'security')) return properties.some(describesGateway) ? findings.fatal : []
    // The gateway may well have no use for the application's Redis.
    return isUnder(property, 'gateway', 'redis') && message === ENCRYPTED_ADVICE ? findings.unsupported : refusals
  }
  return properties.map((property) => {
    const report = (problem: ConfigProblem) => listFor(property, problem).push(problem)
    const filled = placeholders.fill(property, report, isUnder(property, 'gateway') ? groups : undefined)
    // Left as it is, `${PASSWORD}` would be the password. An object in its place fails the gateway's check.
    const isUnfilled = filled === property && typeof property.value === 'string'
    return isUnfilled && isUnder(property, 'gateway', 'security')
      ? { ...property, value: EMPTY_TABLE as typeof EMPTY_TABLE }
      : filled
  })
}

function placeIssue({ path, message }: ConfigIssue, { locate }: Bound, name: string): ConfigProblem {
  const { place = { file: name }, rest } = locate(path)
  const tail = formatPath(rest)
  return { ...place, key: [place.key, tail].filter(Boolean).join(tail.startsWith('[') ? '' : '.'), message }
}

function issuesOf(check: () => unknown): readonly ConfigIssue[] {
  try {
    check()
    return []
  } catch (error) {
    if (error instanceof ConfigError) return error.issues
    throw error
  }
}

function repeatedNames({ services, discovery }: Bound['data']): ConfigIssue[] {
  const within = (table: unknown, path: readonly string[]) => {
    const seen = new Set<string>()
    return Object.keys(isRecord(table) ? table : {})
      .filter((name) => seen.size === seen.add(name.toLowerCase()).size)
      .map((name) => ({ path: [...path, name], message: 'is listed twice; names ignore case' }))
  }
  return [
    ...within(services, ['services']),
    ...within(isRecord(discovery) && discovery.static, ['discovery', 'static']),
  ]
}

function putCodeInPlace(service: Record<string, unknown>, { strategies = {}, suppliers = {} }: LoadOptions): void {
  const from = (code: Record<string, unknown>) => (name: string) => (Object.hasOwn(code, name) ? code[name] : name)
  const { strategy, suppliers: named } = service as { strategy?: string; suppliers?: string[] | { chain: string[] } }
  if (strategy) service.strategy = from(strategies)(strategy)
  if (Array.isArray(named)) service.suppliers = named.map(from(suppliers))
  else if (named) service.suppliers = { chain: named.chain.map(from(suppliers)) }
}

// From the documents of a configuration to checked options.

import { ConfigError, type ConfigIssue, formatPath, isRecord, parseOptions } from '../core/schema.js'
import type { LoadBalancerOptions } from '../options/options.js'
import { type Bound, bind } from './bind.js'
import type { DiscoveryData } from './discovery.js'
import type { ReadFile } from './files.js'
import { resolveNamedFiles } from './named-files.js'
import { Placeholders, type Variables } from './placeholders.js'
import { ConfigFileError, type ConfigProblem, inOrder } from './problems.js'
import { isAboutProfiles } from './profiles.js'
import { type Layer, mergeLayers, type Property } from './property.js'
import type { LoadOptions } from './read-options.js'
import { fileSchema } from './schema.js'
import { isSpring, type Translation, translate } from './spring/translate.js'

export interface Origin {
  /** For a problem that belongs to no one line. */
  readonly name: string
  /** Whether the documents come from files on this machine. */
  readonly local: boolean
  readonly read: ReadFile
}

export interface Configuration {
  readonly options: Omit<LoadBalancerOptions, 'discovery'>
  readonly discovery: DiscoveryData | undefined
  readonly unsupported: readonly ConfigProblem[]
  /** Adds the file and the line to an issue that is found in `options` later. */
  place(issue: ConfigIssue): ConfigProblem
}

/** Throws `INVALID_CONFIG` with every problem at once. */
export async function interpret(layers: readonly Layer[], origin: Origin, given: LoadOptions): Promise<Configuration> {
  const { strategies = {}, suppliers = {} } = given
  const placeholders = new Placeholders(layers.flat(), variablesOf(given))
  const properties = mergeLayers(layers)
  const translation: Translation = isSpring(properties)
    ? translate(properties, placeholders)
    : { carried: [], moved: properties.filter((each) => !isAboutProfiles(each)), problems: [], unsupported: [] }
  const unfilled = [...translation.problems]
  const filled = fillPlaceholders(translation.moved, placeholders, (problem) => unfilled.push(problem))

  const schema = fileSchema(Object.keys(strategies), Object.keys(suppliers))
  const bound = bind(mergeLayers([translation.carried, filled]), schema)
  const place = (issue: ConfigIssue) => placeIssue(issue, bound, origin.name)
  const unreadable = (await resolveNamedFiles(bound, origin.read, origin.local)).map(place)
  const invalid = [...issuesOf(() => parseOptions(schema, bound.data, 'options')), ...repeatedNames(bound.data)]

  // A value that could not be had in the first place fails its check too, which is no news.
  const causes = [...unfilled, ...unreadable]
  const blamed = new Set(causes.map(({ key }) => key))
  const problems = [...causes, ...bound.problems, ...invalid.map(place).filter(({ key }) => !blamed.has(key))]
  if (problems.length > 0) throw new ConfigFileError(problems)

  const { $schema, discovery, ...options } = bound.data
  for (const service of [options.defaults, ...Object.values(options.services ?? {})]) {
    if (isRecord(service)) putCodeInPlace(service, given)
  }
  return { options, discovery: discovery as DiscoveryData, unsupported: inOrder(translation.unsupported), place }
}

/** A Nacos namespace is often `${spring.profiles.active}`, which must name the profiles that are really in force. */
function variablesOf({ env = process.env, profiles }: LoadOptions): Variables {
  // Not a copy, which on Windows would no longer ignore the case of names.
  return profiles?.length ? Object.create(env, { 'spring.profiles.active': { value: profiles.join(',') } }) : env
}

function fillPlaceholders(properties: Layer, placeholders: Placeholders, report: (problem: ConfigProblem) => void) {
  const isUnder = ({ steps }: Property, ...keys: string[]) => keys.every((key, index) => steps[index]?.key === key)
  // In `RewritePath=/a/(?<rest>.*), /${rest}`, the name is the expression's, even if a variable has it too.
  const gatewayTexts = properties.filter((each) => isUnder(each, 'gateway')).map(({ value }) => String(value))
  const groups = new Set(gatewayTexts.flatMap((text) => text.match(/(?<=\(\?<)\w+(?=>)/g) ?? []))
  return properties.map((property) => {
    if (!isUnder(property, 'gateway')) return placeholders.fill(property, report)
    // Most of Spring's `server` is not about the gateway, and may hold what only Java can fill in.
    const unrelated = property.origin && isUnder(property, 'gateway', 'server')
    return placeholders.fill(property, unrelated ? () => {} : report, groups)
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

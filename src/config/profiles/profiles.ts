// Which documents of a configuration count, by Spring Boot's rules.
import { MAX_PROFILES } from '../limits.js'
import { ConfigFileError, type ConfigProblem } from '../problems.js'
import { Placeholders, UNBUILT, type Variables } from '../properties/placeholders.js'
import { type Layer, mergeLayers, type Property, placeOf, relaxedName } from '../properties/property.js'
import { type PropertyTree, Reading } from '../properties/property-tree.js'
import { matchesProfiles } from './profile-expression.js'

/** A profile's name becomes part of a file's name or of a URL. */
export const PROFILE_NAME = /^[\p{L}\p{N}][\p{L}\p{N}_.+@-]*$/u

export function isAboutProfiles({ steps }: Property): boolean {
  return /^spring\.(profiles|config\.activate)(\.|$)/.test(relaxedName(steps.slice(0, 3)))
}

/** `given` stands in for `spring.profiles.active`. Later profiles win over earlier ones. */
export function activeProfiles(
  layers: readonly Layer[],
  given: readonly string[] | undefined,
  env: Variables,
  report: (problem: ConfigProblem) => void = () => {},
): string[] {
  const unconditional = layers.filter((layer) => !isConditional(layer))
  const reading = new Reading(mergeLayers(unconditional), new Placeholders(unconditional.flat(), env))
  const profiles = reading.root.at('spring.profiles')
  const namesIn = (tree: PropertyTree) => {
    const names = tree.list()
    const unbuilt = reading.problems.findIndex(({ message }) => message.startsWith(UNBUILT))
    // The build has not yet put a name in the place of `@profile@`, so there is none to activate.
    if (unbuilt >= 0) report(reading.problems.splice(unbuilt, 1)[0] as ConfigProblem)
    if (unbuilt >= 0) return []
    if (names.every((name) => PROFILE_NAME.test(name))) return names
    const message = 'must name profiles, in letters, digits and _.+@-'
    throw new ConfigFileError(reading.problems[0] ?? { ...placeOf(tree.source), message })
  }

  const chosen = [...namesIn(profiles.at('include')), ...(given ?? namesIn(profiles.at('active')))]
  const defaults = profiles.at('default').exists ? namesIn(profiles.at('default')) : ['default']
  const active = new Set<string>()
  const activate = (name: string) => {
    if (active.has(name)) return
    if (active.add(name).size > MAX_PROFILES) {
      throw new ConfigFileError({
        file: layers.flat()[0]?.file ?? '',
        message: `has over ${MAX_PROFILES} active profiles`,
      })
    }
    namesIn(profiles.at('group').child(name)).forEach(activate)
  }
  for (const name of chosen.length > 0 ? chosen : defaults) activate(name)
  return [...active]
}

export function isConditional(layer: Layer): boolean {
  return conditionOf(treeOf(layer, new Placeholders([], {}))).exists
}

export function activeLayers(layers: readonly Layer[], profiles: readonly string[], env: Variables): Layer[] {
  const placeholders = new Placeholders([], env)
  return layers.filter((layer) => {
    const root = treeOf(layer, placeholders)
    const platform = root.at('spring.config.activate.on-cloud-platform').text()?.toLowerCase()
    if (platform && platform !== (env.KUBERNETES_SERVICE_HOST ? 'kubernetes' : 'none')) return false
    const condition = conditionOf(root)
    const verdicts = condition.list().map((expression) => matchesProfiles(expression, profiles))
    if (verdicts.includes(undefined)) {
      const message = 'must be a profile expression such as "prod & !eu"'
      throw new ConfigFileError({ ...placeOf(condition.properties[0] as Property), message })
    }
    return verdicts.length === 0 || verdicts.includes(true)
  })
}

function treeOf(layer: Layer, placeholders: Placeholders): PropertyTree {
  return new Reading(layer, placeholders).root
}

/** Before Boot 2.4, the condition was the value of `spring.profiles` itself. */
function conditionOf(root: PropertyTree): PropertyTree {
  return root.at('spring.config.activate.on-profile').or(root.at('spring.profiles').withoutTable())
}

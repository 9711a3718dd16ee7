import type { Configuration } from '../config/binding/interpret.js'
import type { ConfigProblem } from '../config/problems.js'
import { firstList } from '../engine/choose.js'
import { internalsOf } from '../http/internals.js'
import { messageOf } from '../support/thrown.js'
import { lookingBalancer } from './config-files.js'

const MAX_SERVICES = 200

/** Asks discovery about the configured services, and for a rule in `defaults` about the others too. */
export async function unmatchedOptions(configuration: Configuration): Promise<ConfigProblem[]> {
  const { services = {}, defaults } = configuration.options
  if (!configuration.discovery || (Object.keys(services).length === 0 && !defaults?.canary)) return []
  const lb = await lookingBalancer(configuration)
  const { engine } = internalsOf(lb)
  try {
    const others = defaults?.canary ? ((await engine.settings.discovery.services?.()) ?? []) : []
    await engine.unmatched.listServices()
    const lookUp = (name: string) => {
      const service = engine.services.get(name)
      return firstList(service, service.plan.policyFor(undefined).timeout.discovery, undefined)
    }
    await Promise.all([...Object.keys(services), ...others.slice(0, MAX_SERVICES)].map(lookUp))
    return engine.unmatched.issues.map(configuration.place)
  } catch (error) {
    return [{ file: configuration.name, message: `its services and lanes were not checked: ${messageOf(error)}` }]
  } finally {
    await lb.close()
  }
}

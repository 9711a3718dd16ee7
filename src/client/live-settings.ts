import * as v from 'valibot'
import { parseOptions } from '../core/parse-options.js'
import type { Engine } from '../engine/engine.js'
import { overlay } from '../options/layers.js'
import { dictionary } from '../support/schema.js'
import { type ClientSettings, clientSettingsSchema } from './settings.js'

/** By name, in lower case. Each update makes a new map, which is how a client notices one. */
export type ConfiguredClients = ReadonlyMap<string, ClientSettings>

const optionsSchema = v.object({ clients: dictionary(clientSettingsSchema) })

/** One for each balancer, not each client, so that the balancer holds nothing of a client that has been dropped. */
const holders = new WeakMap<Engine, { current: ConfiguredClients }>()

/** The balancer's `clients` option. From the first use on, an update with invalid ones is refused whole. */
export function configuredClients(engine: Engine): { readonly current: ConfiguredClients } {
  const known = holders.get(engine)
  if (known) return known
  const holder = { current: new Map() }
  engine.participate(({ clients = {} }) => {
    const checked = parseOptions(optionsSchema, { clients }, 'options').clients
    return () => {
      holder.current = new Map(Object.entries(checked).map(([name, settings]) => [name.toLowerCase(), settings]))
    }
  })
  holders.set(engine, holder)
  return holder
}

/** Feign's order: code, then `default`, then the client's own name, except that a `url` in code stands. */
export function settingsOf(name: string, inCode: ClientSettings, configured: ConfiguredClients): ClientSettings {
  const layers = [inCode, configured.get('default'), configured.get(name.toLowerCase()), { url: inCode.url }]
  return layers.reduce<ClientSettings>(overlay, {})
}

// The options as a file holds them: discovery is data, and code is named rather than given.
import * as v from 'valibot'
import { STRATEGY_NAMES } from '../../balancers/strategies.js'
import { clientSettingsSchema } from '../../client/settings.js'
import { createInstance } from '../../core/instance.js'
import { snapshotOptionsSchema } from '../../discovery/snapshot/options.js'
import { optionsSchema, STAGE_NAMES, serviceOptionsSchema } from '../../options/options.js'
import { consulOptionsSchema } from '../../registries/consul/options.js'
import { dnsOptionsSchema } from '../../registries/dns/options.js'
import { eurekaOptionsSchema } from '../../registries/eureka/options.js'
import { kubernetesOptionsSchema } from '../../registries/kubernetes/options.js'
import { nacosOptionsSchema } from '../../registries/nacos/options.js'
import { zookeeperOptionsSchema } from '../../registries/zookeeper/options.js'
import { dictionary, flag, list, oneOf, port, scalarText, section, strict, text } from '../../support/schema.js'
import { messageOf } from '../../support/thrown.js'

const NOT_A_WEIGHT = 'must be a number, zero or more'

const descriptionSchema = section({
  url: text,
  host: text,
  port,
  secure: flag,
  instanceId: text,
  weight: v.pipe(v.number(NOT_A_WEIGHT), v.minValue(0, NOT_A_WEIGHT)),
  metadata: dictionary(scalarText),
})

const instanceSchema = v.pipe(
  v.union([text, descriptionSchema], 'must be a URL or { url, weight, metadata }'),
  v.rawCheck(({ dataset, addIssue }) => {
    try {
      if (dataset.typed && !dataset.issues) createInstance('', dataset.value)
    } catch (error) {
      addIssue({ message: `is not usable: ${messageOf(error).replace(/^.*?: /, '')}` })
    }
  }),
)

export const DISCOVERY_SCHEMAS = {
  static: dictionary(list(instanceSchema)),
  consul: consulOptionsSchema,
  nacos: nacosOptionsSchema,
  zookeeper: zookeeperOptionsSchema,
  eureka: eurekaOptionsSchema,
  kubernetes: kubernetesOptionsSchema,
  dns: dnsOptionsSchema,
}

const { logger, clock, random, ...optionEntries } = optionsSchema.entries
const { hooks, transformers, ...serviceEntries } = serviceOptionsSchema.entries

export const OWN_KEYS = Object.keys(optionEntries)

/** `strategies` and `suppliers` are the names under which the user has registered their own. */
export function fileSchema(strategies: readonly string[], suppliers: readonly string[]) {
  const supplier =
    suppliers.length > 0 ? oneOf(suppliers) : v.picklist([], 'must be one of the suppliers given to loadConfig')
  const service = strict({
    ...serviceEntries,
    ...section({
      strategy: oneOf([...STRATEGY_NAMES, ...strategies]),
      suppliers: v.union(
        [list(supplier), strict({ chain: list(oneOf([...STAGE_NAMES, ...suppliers])) })],
        'must be a list of names or { chain: [...] }',
      ),
    }).entries,
  })
  return strict({
    ...optionEntries,
    ...section({
      $schema: text,
      discovery: section({ ...DISCOVERY_SCHEMAS, snapshot: snapshotOptionsSchema }),
      defaults: service,
      services: dictionary(service),
      clients: dictionary(clientSettingsSchema),
    }).entries,
  })
}

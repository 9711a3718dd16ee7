import * as v from 'valibot'
import { createInstance, type ServiceInstance } from '../../core/instance.js'
import { parseOptions } from '../../core/parse-options.js'
import type { Registration, RegistrationChange } from '../../core/registry.js'
import {
  callback,
  dictionary,
  flag,
  numberBetween,
  port,
  positiveDuration,
  scalarText,
  strict,
  text,
} from '../../support/schema.js'
import { type NetworkSettings, ownAddress } from './own-address.js'
import type { HealthFunction, OwnHealth } from './own-health.js'

/** Nacos's limit, which is the lowest. */
const MAX_WEIGHT = 10_000

// Every registry puts these names into a path.
const name = v.pipe(
  v.string('must be text'),
  v.regex(/^\w[\w.:@-]*$/, 'must start with a letter or a digit, and hold only those and . _ : @ -'),
)
const changeEntries = {
  weight: v.optional(numberBetween(0, MAX_WEIGHT)),
  metadata: v.optional(dictionary(v.nullish(scalarText))),
  inService: v.optional(flag),
}
const changeSchema = strict(changeEntries)
const registrationSchema = strict({
  serviceId: name,
  port,
  // What `server.address()` gives for a server that listens everywhere.
  host: v.optional(
    v.pipe(text, v.notValues(['0.0.0.0', '::'], 'must be an address that others can call; leave it out')),
  ),
  secure: v.optional(flag),
  instanceId: v.optional(name),
  health: v.optional(callback<HealthFunction>()),
  healthInterval: v.optional(positiveDuration, '5s'),
  ...changeEntries,
})

/** What a program wants its registry to hold. */
export interface Wish {
  readonly instance: ServiceInstance
  readonly inService: boolean
}

export function readRegistration(
  registration: Registration,
  network: NetworkSettings,
): { wish: Wish; health: OwnHealth | undefined } {
  const { serviceId, weight, metadata, inService, health, healthInterval, ...given } = parseOptions(
    registrationSchema,
    registration,
    'registration',
  )
  const { host } = createInstance(serviceId, { host: given.host ?? ownAddress(network) })
  // The same after a crash, so that the new process takes over the entry that the old one left.
  const instanceId = given.instanceId ?? `${serviceId}-${host}-${given.port}`
  const instance = createInstance(serviceId, { ...given, host, instanceId })
  return {
    wish: changedWish({ instance, inService: true }, { weight, metadata, inService }),
    health: health && { check: health, interval: healthInterval },
  }
}

export function changedWish(wish: Wish, change: RegistrationChange): Wish {
  const { inService = wish.inService, ...details } = parseOptions(changeSchema, change, 'registration change')
  return { instance: changedInstance(wish.instance, details), inService }
}

function changedInstance(instance: ServiceInstance, { weight, metadata }: RegistrationChange): ServiceInstance {
  const changes = Object.entries({ ...metadata, ...(weight !== undefined && { weight }) })
  return createInstance(instance.serviceId, {
    ...instance,
    // The metadata is where every registry can carry the weight, so it is read back from there.
    weight: undefined,
    metadata: { ...instance.metadata, ...Object.fromEntries(changes.filter(([, value]) => value !== undefined)) },
  })
}

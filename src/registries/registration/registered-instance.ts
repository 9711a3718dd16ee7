import * as v from 'valibot'
import { createInstance, type ServiceInstance } from '../../core/instance.js'
import type { Registration, RegistrationChange } from '../../core/registry.js'
import { dictionary, flag, numberBetween, parseOptions, port, scalarText, strict, text } from '../../core/schema.js'
import { type NetworkSettings, ownAddress } from './own-address.js'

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
  ...changeEntries,
})

export function instanceToRegister(registration: Registration, network: NetworkSettings): ServiceInstance {
  const { serviceId, weight, metadata, ...given } = parseOptions(registrationSchema, registration, 'registration')
  const { host } = createInstance(serviceId, { host: given.host ?? ownAddress(network) })
  // The same after a crash, so that the new process takes over the entry that the old one left.
  const instanceId = given.instanceId ?? `${serviceId}-${host}-${given.port}`
  return changedInstance(createInstance(serviceId, { ...given, host, instanceId }), { weight, metadata })
}

export function changedInstance(instance: ServiceInstance, change: RegistrationChange): ServiceInstance {
  const { weight, metadata } = parseOptions(changeSchema, change, 'registration change')
  const changes = Object.entries({ ...metadata, ...(weight !== undefined && { weight }) })
  return createInstance(instance.serviceId, {
    ...instance,
    // The metadata is where every registry can carry the weight, so it is read back from there.
    weight: undefined,
    metadata: { ...instance.metadata, ...Object.fromEntries(changes.filter(([, value]) => value !== undefined)) },
  })
}

import { createEnvironment } from '../../../src/core/environment.js'
import { createRegistry } from '../../../src/registries/adapter/registry.js'
import { Subject } from '../../../src/support/rx.js'
import { recordingLogger } from '../../support/logger.js'
import { virtualClock } from '../../support/virtual-clock.mjs'

/** The shared lifecycle over a fake registry in memory, whose every call can be failed or held up by `before`. */
export function fakeRegistry(settings = {}) {
  const fake = {
    clock: virtualClock(),
    logger: recordingLogger(),
    records: new Map(),
    calls: [],
    /** Of each write. */
    statuses: [],
    before: async (_call) => {},
    /** The source of the newest watch. */
    lists: undefined,
    wake: undefined,
    closed: false,
  }
  const step = (call, act) => async (instance, status) => {
    fake.calls.push(call)
    await fake.before(call)
    if (call === 'write') fake.statuses.push(status)
    return act(instance)
  }
  const adapter = {
    name: 'Fake',
    heartbeat: () => 10_000,
    watch: () => (fake.lists = new Subject()),
    services: async () => [],
    entry(wake) {
      fake.wake = wake
      return {
        write: step('write', (instance) => void fake.records.set(instance.instanceId, instance)),
        renew: step('renew', ({ instanceId }) => fake.records.has(instanceId)),
        remove: step('remove', ({ instanceId }) => void fake.records.delete(instanceId)),
      }
    },
    close() {
      fake.closed = true
    },
  }
  const defaults = { preferredNetworks: ['127.0.0.1'], ignoredInterfaces: [], failFast: true, recoveryGrace: 30_000 }
  const environment = createEnvironment({ clock: fake.clock, logger: fake.logger, random: () => 0.5 })
  return Object.assign(fake, { registry: createRegistry(adapter, { ...defaults, ...settings }, environment) })
}

import { expect, onTestFinished } from 'vitest'
import { createEnvironment } from '../../../src/core/environment.js'
import { keepSubscribed } from '../../../src/discovery/resubscribe.js'
import { recordingLogger } from '../../support/logger.js'
import { eventually } from '../../support/wait.js'

export function closedAfterTest(client) {
  onTestFinished(() => client.close())
  return client
}

/** Follows a service as the balancer does, subscribing again after each failure, and keeps all that it hears. */
export function watching(discovery, serviceId, given = {}) {
  const logger = recordingLogger()
  const environment = createEnvironment({ logger, ...given })
  const self = {
    lists: [],
    errors: [],
    logs: logger.lines,
    /** Set while the list cannot be confirmed. */
    failure: undefined,
    get last() {
      return self.lists.at(-1)
    },
    /** Waits until the confirmed list has exactly these ports, and gives its instances in the order of their ports. */
    async ports(...ports) {
      const sorted = () => self.last?.toSorted((a, b) => a.port - b.port)
      await eventually(() => {
        expect(self.failure).toBeUndefined()
        expect(sorted()?.map(({ port }) => port)).toEqual(ports.toSorted((a, b) => a - b))
      }, 40_000)
      return sorted()
    },
    async failed() {
      await eventually(() => expect(self.failure).toBeDefined())
      return self.failure
    },
  }
  const onFailure = (error, age = undefined) => {
    self.errors.push(error)
    Object.assign(self, { failure: error, age })
  }
  const onList = (list) => {
    self.lists.push(list)
    self.failure = undefined
  }
  const open = () => discovery.watch(serviceId, { ...environment, stale: onFailure })
  const stop = keepSubscribed(open, onList, onFailure, environment)
  onTestFinished(stop)
  return Object.assign(self, { stop })
}

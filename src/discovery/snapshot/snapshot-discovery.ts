import { resolve } from 'node:path'
import type { DiscoveryClient, WatchContext } from '../../core/discovery.js'
import { createEnvironment } from '../../core/environment.js'
import { instanceKey, type ServiceInstance, sameDetails } from '../../core/instance.js'
import type { Log } from '../../core/logger.js'
import { parseOptions } from '../../core/parse-options.js'
import { Observable, type Subscriber } from '../../support/rx.js'
import { messageOf } from '../../support/thrown.js'
import type { Timer } from '../../support/time/clock.js'
import { inBackground } from '../../support/time/clock.js'
import { Deadline } from '../../support/time/deadline.js'
import { formatDuration } from '../../support/time/duration.js'
import { discoveryClientSchema } from '../composite.js'
import { isSetupFault } from '../errors.js'
import { emptyListHold } from '../recovery.js'
import { keepSubscribed } from '../resubscribe.js'
import { validInstances } from '../valid-instances.js'
import { SnapshotFile } from './file.js'
import type { SavedLists } from './format.js'
import { type SnapshotOptions, snapshotOptionsSchema } from './options.js'

type Instances = readonly ServiceInstance[]

/** How often a list that has not changed is saved again, so that the time in the file says when it last held. */
const REFRESH = 60_000

/** Saves every list of `source` in a file, and answers from the file when a process starts while `source` is down. */
export function snapshotDiscovery(source: DiscoveryClient, options: SnapshotOptions): DiscoveryClient {
  parseOptions(discoveryClientSchema, source, 'snapshotDiscovery source')
  const {
    file: path,
    maxAge,
    wait,
    recoveryGrace,
  } = parseOptions(snapshotOptionsSchema, options, 'snapshotDiscovery options')
  const file = new SnapshotFile(resolve(path))

  const usableLists = async (log: Log): Promise<SavedLists> =>
    new Map([...(await file.read(log))].filter(([, { confirmedAt }]) => Date.now() - confirmedAt <= maxAge))

  function watch(serviceId: string, context: WatchContext, subscriber: Subscriber<Instances>): void {
    const { clock, log } = context
    const name = serviceId.toLowerCase()
    const check = validInstances(serviceId, log)
    /** The source's list, for as long as the source vouches for it. */
    let confirmed: Instances | undefined
    let emitted = false
    /** Whether the list in use is the file's, which the source does not know of and so cannot protect. */
    let fromFile = false
    let refusalLogged = false
    let timer: Timer | undefined

    const save = () => {
      timer?.cancel()
      if (!confirmed) return
      file.save(name, { confirmedAt: Date.now(), instances: confirmed }, log)
      timer = clock.background(REFRESH, save)
    }

    const hold = emptyListHold(recoveryGrace, context, (instances) => {
      const previous = confirmed
      confirmed = instances
      emitted = true
      fromFile = false
      if (!previous || !sameList(previous, instances)) save()
      subscriber.next(instances)
    })

    const onList = (entries: Instances) => {
      if (Array.isArray(entries)) hold.offer(check(entries), fromFile)
      else onFailure(new TypeError('the source emitted something that is not a list'))
    }

    const answerFromFile = async (error: unknown) => {
      const saved = (await usableLists(log)).get(name)
      if (!saved || emitted || subscriber.closed) return
      emitted = true
      fromFile = true
      subscriber.next(check(saved.instances))
      context.stale(error, Math.max(0, Date.now() - saved.confirmedAt))
    }

    const onFailure = (error: unknown, age?: number) => {
      confirmed = undefined
      hold.cancel()
      // The balancer logs only an outage's first failure, and this one will not pass by itself.
      if (fromFile && isSetupFault(error) && !refusalLogged) {
        refusalLogged = true
        log.warn(`calls to ${serviceId} go on from the snapshot. ${messageOf(error)}`, { serviceId, err: error })
      }
      if (emitted) context.stale(error, age)
      // An old list would hide a wrong password until the day on which the list is wrong too.
      else if (isSetupFault(error)) subscriber.error(error)
      else void answerFromFile(error).then(() => emitted || subscriber.error(error))
    }

    timer = new Deadline(
      inBackground(clock),
      wait,
      () => void answerFromFile(new Error(`no answer within ${formatDuration(wait)}`)),
    )
    subscriber.add(() => timer?.cancel())
    subscriber.add(hold.cancel)
    const open = () => source.watch(serviceId, { ...context, stale: onFailure })
    subscriber.add(keepSubscribed(open, onList, onFailure, context))
  }

  const silent = createEnvironment()

  async function services(): Promise<readonly string[]> {
    try {
      return (await source.services?.()) ?? []
    } catch (error) {
      const names = isSetupFault(error) ? [] : [...(await usableLists(silent.log)).keys()]
      if (names.length === 0) throw error
      return names
    }
  }

  return {
    watch: (serviceId, context = { ...silent, stale() {} }) =>
      new Observable((subscriber) => watch(serviceId, context, subscriber)),
    services: source.services && services,
    knows: (serviceId) => source.knows?.(serviceId) ?? false,
    async close() {
      await Promise.all([source.close?.(), file.flushed()])
    },
  }
}

function sameList(a: Instances, b: Instances): boolean {
  return (
    a.length === b.length &&
    a.every((instance, index) => {
      const other = b[index] as ServiceInstance
      return instanceKey(instance) === instanceKey(other) && sameDetails(instance, other)
    })
  )
}

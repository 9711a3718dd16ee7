import { isDeepStrictEqual } from 'node:util'
import type { Environment } from '../../core/environment.js'
import { pause } from '../../discovery/with-deadline.js'
import { Observable } from '../../support/rx.js'
import { jittered } from '../../support/time/backoff.js'
import { inBackground } from '../../support/time/clock.js'
import { type KubernetesApi, MissingRight, type ObjectQuery, VersionGone, type WatchEvent } from './api.js'
import { type ApiObject, keyOf } from './objects.js'

/** A server that ends every watch at once is not spun on. */
const SHORTEST_ROUND = 200
/** A version that the server has never had gets silence and no error, so silence is not trusted for ever. */
const MAX_QUIET_WATCHES = 10
const PAUSE_AFTER_REFUSAL = 30_000

export interface Mirrored<Item> {
  /** By namespace and name. An item stays the same object while it is unchanged. */
  readonly items: ReadonlyMap<string, Item>
  /** Set while we lack the right to keep them current. */
  readonly refusal?: MissingRight
}

export interface MirrorPlan<Item> extends ObjectQuery {
  /** What is kept of an object. A change of anything else goes unreported. */
  keep(object: ApiObject): Item
  /** Whether a 403 is passed on as `refusal`, and not as an error. */
  readonly optional?: boolean
}

/** The objects that fit a query, and then each change. A list that is read again replaces the old one only when whole. */
export function mirror<Item>(
  api: KubernetesApi,
  plan: MirrorPlan<Item>,
  { clock, random }: Environment,
): Observable<Mirrored<Item>> {
  return new Observable((subscriber) => {
    const stopped = new AbortController()
    const { signal } = stopped
    let items = new Map<string, Item>()

    const itemOf = (key: string, object: ApiObject) => {
      const item = plan.keep(object)
      return isDeepStrictEqual(item, items.get(key)) ? (items.get(key) as Item) : item
    }
    const apply = ({ type, object }: WatchEvent): boolean => {
      if (type === 'BOOKMARK') return false
      const key = keyOf(object.metadata.namespace, object.metadata.name)
      if (type === 'DELETED') return items.delete(key)
      const before = items.get(key)
      return items.set(key, itemOf(key, object)).get(key) !== before
    }
    const paced = async (work: Promise<void>) => {
      const start = clock.now()
      await work
      const rest = start + SHORTEST_ROUND - clock.now()
      if (rest > 0) await pause(inBackground(clock), rest, signal)
    }

    async function listAndWatch(): Promise<void> {
      const listed = new Map<string, Item>()
      let version = await api.list(plan, signal, (object) => {
        const key = keyOf(object.metadata.namespace, object.metadata.name)
        listed.set(key, itemOf(key, object))
      })
      items = listed
      subscriber.next({ items })
      for (let quiet = 0; quiet < MAX_QUIET_WATCHES; quiet++) {
        const take = (events: WatchEvent[]) => {
          if (events.length > 0) quiet = 0
          version = events.at(-1)?.object.metadata.resourceVersion ?? version
          if (events.filter(apply).length > 0) subscriber.next({ items })
        }
        await paced(api.watch(plan, version, signal, take))
      }
    }

    async function recover(error: unknown): Promise<void> {
      if (error instanceof VersionGone) return
      if (!(error instanceof MissingRight && plan.optional)) throw error
      subscriber.next({ items, refusal: error })
      await pause(inBackground(clock), jittered(PAUSE_AFTER_REFUSAL, 0.1, random), signal)
    }

    const run = async () => {
      for (;;) await paced(listAndWatch().catch(recover))
    }
    run().catch((error) => subscriber.error(error))
    return () => stopped.abort()
  })
}

import { isDeepStrictEqual } from 'node:util'
import type { Environment } from '../../core/environment.js'
import { pause } from '../../discovery/with-deadline.js'
import { Observable } from '../../support/rx.js'
import { backoffDelay, jittered } from '../../support/time/backoff.js'
import { inBackground } from '../../support/time/clock.js'
import { type KubernetesApi, MissingRight, type ObjectQuery, Unavailable, VersionGone, type WatchEvent } from './api.js'
import { type ApiObject, keyOf } from './objects.js'

/** A server that ends every watch at once is not spun on. */
const SHORTEST_ROUND = 200
/** A version that the server has never had gets silence and no error, so silence is not trusted for ever. */
const MAX_QUIET_WATCHES = 10
const PAUSE_AFTER_REFUSAL = 30_000
/** As in client-go. */
const BACKOFF = { initial: 800, max: 30_000 }

export interface Mirrored<Item> {
  /** By namespace and name. An item stays the same object while it is unchanged. */
  readonly items: ReadonlyMap<string, Item>
  /** Set while they cannot be kept current. */
  readonly trouble?: unknown
}

export interface MirrorPlan<Item> extends ObjectQuery {
  /** What is kept of an object. A change of anything else goes unreported. */
  keep(object: ApiObject): Item
  /** Whether a failure is passed on as `trouble` and tried again, and does not end the mirror. */
  bears?(error: unknown): boolean
}

/** What a watch that has failed makes of the count of quiet ones, before it is itself counted. */
function quietAfter({ reason }: Unavailable, quiet: number): number {
  // A server that was away may have been restored from a backup, so one quiet watch is all that it gets.
  const oneMore = MAX_QUIET_WATCHES - 2
  // Watches that keep failing or being cut do lead to a list, which may be all that a proxy lets through.
  return { throttled: quiet - 1, failing: quiet, refused: oneMore, cut: Math.max(quiet, oneMore) }[reason]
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
    let failures = 0
    let hasListed = false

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
      const keep = (object: ApiObject) => {
        const key = keyOf(object.metadata.namespace, object.metadata.name)
        listed.set(key, itemOf(key, object))
      }
      let version = await api.list(plan, signal, keep, (trouble) => hasListed && subscriber.next({ items, trouble }))
      items = listed
      hasListed = true
      subscriber.next({ items })
      let isTroubled = false
      for (let quiet = 0; quiet < MAX_QUIET_WATCHES; quiet++) {
        const take = (events: WatchEvent[]) => {
          if (events.length > 0) quiet = failures = 0
          version = events.at(-1)?.object.metadata.resourceVersion ?? version
          if (events.filter(apply).length > 0 || isTroubled) subscriber.next({ items })
          isTroubled = false
        }
        try {
          await paced(api.watch(plan, version, signal, take))
          failures = 0
        } catch (error) {
          // A new list is the dearest thing to ask of a server that is in trouble, so the watch is taken up again.
          if (!(error instanceof Unavailable)) throw error
          isTroubled = true
          quiet = quietAfter(error, quiet)
          await waitOut(error)
        }
      }
    }

    async function waitOut(trouble: unknown): Promise<void> {
      subscriber.next({ items, trouble })
      const asked = (trouble instanceof Unavailable && trouble.retryAfter) || 0
      const usual =
        trouble instanceof MissingRight
          ? jittered(PAUSE_AFTER_REFUSAL, 0.1, random)
          : backoffDelay(BACKOFF, ++failures, random)
      await pause(inBackground(clock), Math.max(asked, usual), signal)
    }

    async function recover(error: unknown): Promise<void> {
      if (error instanceof VersionGone) return
      if (signal.aborted || !plan.bears?.(error)) throw error
      await waitOut(error)
    }

    const run = async () => {
      for (;;) await paced(listAndWatch().catch(recover))
    }
    run().catch((error) => subscriber.error(error))
    return () => stopped.abort()
  })
}

import type { Clock, Timer } from '../../support/time/clock.js'
import { type ApiObject, keyOf, type ObjectLabels, type SliceEndpoint } from './objects.js'

/** Well within a call's wait for its first list. */
export const LABEL_WAIT = 2000

export const keepPod = ({ metadata }: ApiObject) => ({ uid: metadata.uid, labels: metadata.labels ?? {} })

export type Pod = ReturnType<typeof keepPod>

export const hasPod = ({ targetRef }: SliceEndpoint) => targetRef?.kind === 'Pod'

const NO_LABELS: ObjectLabels = Object.freeze({})

/**
 * The labels of the pods in one Service's slices. Until they are known a canary would pass for an ordinary instance, so
 * a pod is held back for them, but not for long.
 */
export class PodLabels {
  readonly #clock: Clock
  readonly #onOverdue: () => void
  /** By pod. Its labels, or the time until which they are waited for. They stay when a new selector no longer picks it. */
  #known = new Map<string, ObjectLabels | number>()
  #timer: Timer | undefined

  /** `onOverdue` is called when a wait has run out. */
  constructor(clock: Clock, onOverdue: () => void) {
    this.#clock = clock
    this.#onOverdue = onOverdue
  }

  /** For each endpoint, its labels, or `undefined` while it is held back. */
  read(
    slices: readonly { readonly namespace: string | undefined; readonly endpoints: readonly SliceEndpoint[] }[],
    pods: ReadonlyMap<string, Pod> | undefined,
    mayCome: (namespace: string | undefined) => boolean,
  ): { readonly labelsOf: (endpoint: SliceEndpoint) => ObjectLabels | undefined; readonly isLacking: boolean } {
    const now = this.#clock.now()
    const known = new Map<string, ObjectLabels | number>()
    const byEndpoint = new Map<SliceEndpoint, ObjectLabels | undefined>()
    let [soonest, isLacking] = [Number.POSITIVE_INFINITY, false]
    for (const slice of slices)
      for (const endpoint of slice.endpoints.filter(hasPod)) {
        const { namespace = slice.namespace, name, uid } = endpoint.targetRef ?? {}
        const key = keyOf(namespace, name)
        const pod = pods?.get(key)
        // A StatefulSet's new pod has the name of the old one, and may have other labels.
        const state =
          pod && (!uid || uid === pod.uid) ? pod.labels : (this.#known.get(`${key} ${uid}`) ?? now + LABEL_WAIT)
        const waits = typeof state === 'number' && state > now && mayCome(namespace)
        known.set(`${key} ${uid}`, typeof state === 'number' && !waits ? 0 : state)
        byEndpoint.set(endpoint, typeof state !== 'number' ? state : waits ? undefined : NO_LABELS)
        if (waits) soonest = Math.min(soonest, state)
        else isLacking ||= typeof state === 'number'
      }
    this.#known = known
    this.stop()
    if (Number.isFinite(soonest)) this.#timer = this.#clock.background(soonest - now, this.#onOverdue)
    return { labelsOf: (endpoint) => (hasPod(endpoint) ? byEndpoint.get(endpoint) : NO_LABELS), isLacking }
  }

  stop(): void {
    this.#timer?.cancel()
  }
}

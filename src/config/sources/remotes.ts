import type { Environment } from '../../core/environment.js'
import { keepSubscribed } from '../../discovery/resubscribe.js'
import { UNAVAILABLE } from '../../options/updates.js'
import { type Observable, Subject } from '../../support/rx.js'
import { messageOf } from '../../support/thrown.js'
import type { RemoteEntry } from '../imports/remote-entries.js'
import { ConfigFileError } from '../problems.js'
import type { Layer } from '../properties/property.js'
import { checkConfigServerOptions, watchConfigServer } from './config-server.js'
import { checkConsulKeyOptions, nameOfKey, watchConsulKey } from './consul.js'
import { checkNacosOptions, nameOfEntry, watchNacos } from './nacos.js'

type Content = () => Layer[] | undefined

interface Watch {
  /** The latest answer. Before the first, it throws why there is none. */
  content: Content
  readonly first: Promise<void>
  readonly stop: () => void
}

/** Requests have their own timeouts. This only holds the process open until they have had their say. */
const FIRST_ANSWER_LIMIT = 60_000

/** The remote entries of one configuration. Each is followed from the time when it is first read. */
export class Remotes {
  /** `undefined` when an entry has changed; an error when one was lost, and its last content stands. */
  readonly changes = new Subject<Error | undefined>()
  readonly #environment: Environment
  readonly #watches = new Map<string, Watch>()
  #closed = false

  constructor(environment: Environment) {
    this.#environment = environment
  }

  async read(entry: RemoteEntry): Promise<Layer[] | undefined> {
    if (this.#closed) return undefined
    const key = JSON.stringify(entry)
    const watch = this.#watches.get(key) ?? this.#watch(entry)
    this.#watches.set(key, watch)
    await watch.first
    return watch.content()
  }

  /** Stops following the entries that the configuration no longer names. */
  keepOnly(entries: readonly RemoteEntry[]): void {
    const kept = new Set(entries.map((entry) => JSON.stringify(entry)))
    for (const [key, watch] of this.#watches) if (!kept.has(key) && this.#watches.delete(key)) watch.stop()
  }

  close(): void {
    this.#closed = true
    this.keepOnly([])
  }

  #watch(entry: RemoteEntry): Watch {
    const { name, open } = this.#source(entry)
    let state: 'waiting' | 'without' | 'filled' = 'waiting'
    let settle = () => {}
    const first = new Promise<void>((resolve) => {
      const timer = this.#environment.clock.after(FIRST_ANSWER_LIMIT, () => onError(new Error('no answer came')))
      settle = () => resolve(timer.cancel())
    })
    const onContent = (content: Content) => {
      const isEmpty = hasNothing(content)
      // An entry that vanishes is far more often an accident than a wish to drop its options.
      if (isEmpty && state === 'filled')
        return this.changes.next(
          new ConfigFileError({ file: name, message: 'is empty or gone, so its last content stands' }),
        )
      const isNews = state !== 'waiting'
      watch.content = content
      state = isEmpty ? 'without' : 'filled'
      settle()
      if (isNews) this.changes.next(undefined)
    }
    const onError = (error: unknown) => {
      if (state !== 'waiting')
        return this.changes.next(
          Object.assign(new Error(`${name}: ${messageOf(error)}`, { cause: error }), { [UNAVAILABLE]: true }),
        )
      state = 'without'
      watch.content = () => {
        throw error
      }
      settle()
    }
    const stop = keepSubscribed(open, onContent, onError, this.#environment)
    const watch: Watch = {
      content: () => undefined,
      first,
      stop: () => {
        stop()
        settle()
      },
    }
    return watch
  }

  #source({ kind, options }: RemoteEntry): { name: string; open: () => Observable<Content> } {
    if (kind === 'configserver') {
      const settings = checkConfigServerOptions(options)
      return { name: 'config-server', open: () => watchConfigServer(settings, this.#environment) }
    }
    if (kind === 'consul') {
      const settings = checkConsulKeyOptions(options)
      return { name: nameOfKey(settings), open: () => watchConsulKey(settings, this.#environment) }
    }
    const settings = checkNacosOptions(options)
    return { name: nameOfEntry(settings), open: () => watchNacos(settings, this.#environment) }
  }
}

function hasNothing(content: Content): boolean {
  try {
    return content()?.every((layer) => layer.length === 0) ?? true
  } catch {
    return false
  }
}

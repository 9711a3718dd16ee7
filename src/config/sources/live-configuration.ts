// A configuration with all of its sources: read once for the start, and then followed.
import { createEnvironment } from '../../core/environment.js'
import { Observable } from '../../support/rx.js'
import { messageOf } from '../../support/thrown.js'
import type { Configuration } from '../binding/interpret.js'
import { readConfiguration } from '../binding/read.js'
import type { Roots } from '../imports/files.js'
import type { Disk } from '../imports/local-documents.js'
import type { RemoteEntry } from '../imports/remote-entries.js'
import { ConfigFileError } from '../problems.js'
import type { LoadOptions } from '../schema/read-options.js'
import { FileWatch, USUAL_INTERVAL } from './file-watch.js'
import { type ConfigSource, liveSource, refuseIfEmpty, remoteSource, type Version } from './live.js'
import { Remotes } from './remotes.js'

export interface ConfigurationSources {
  readonly roots: Roots
  /** Whether to ask the remote sources that the files name. */
  readonly remote: boolean
  /** An entry that lies over everything else. The start does not wait for it to exist. */
  readonly overlay?: RemoteEntry | undefined
}

export class LiveConfiguration {
  readonly #sources: ConfigurationSources
  readonly #given: LoadOptions
  readonly #remotes: Remotes
  readonly #files = new FileWatch((disk) => this.#read(disk))
  #lacksOverlay = false
  #hasRemote = false
  #started = false

  constructor(sources: ConfigurationSources, given: LoadOptions) {
    this.#sources = sources
    this.#given = given
    this.#remotes = new Remotes(createEnvironment({ logger: given.logger }))
  }

  /** Its `fatal` findings are for the caller to judge. */
  async read(): Promise<Configuration & { readonly hasRemote: boolean }> {
    const configuration = await this.#files.current()
    this.#started = true
    return { ...configuration, hasRemote: this.#hasRemote }
  }

  /** For `lb.follow()`. Remote entries are always followed. */
  source(watchesFiles: boolean): ConfigSource {
    return (this.#lacksOverlay ? remoteSource : liveSource)(
      this.#given,
      (environment) =>
        new Observable<Version>((subscriber) => {
          const { current } = this.#files
          const onChange = (error: Error | undefined) => subscriber.next(error ? () => Promise.reject(error) : current)
          subscriber.add(this.#remotes.changes.subscribe(onChange))
          if (watchesFiles) subscriber.add(this.#files.versions(USUAL_INTERVAL, environment).subscribe(subscriber))
          // An entry may have changed since it was read.
          else if (this.#hasRemote) subscriber.next(current)
        }),
    )
  }

  close(): void {
    this.#remotes.close()
  }

  async #read(disk: Disk): Promise<Configuration> {
    const { roots, remote, overlay: top } = this.#sources
    const asked: RemoteEntry[] = []
    const ask = (entry: RemoteEntry) => {
      asked.push(entry)
      return this.#remotes.read(entry)
    }
    const overlay = top && (await this.#readOverlay(() => ask(top)))
    const access = { read: disk.read, list: disk.list, remote: remote ? ask : undefined }
    const configuration = await readConfiguration(roots, this.#given, access, { overlay, starts: true })
    if (this.#started) refuseIfFatal(refuseIfEmpty(configuration))
    this.#remotes.keepOnly(asked)
    this.#hasRemote = asked.length > 0
    return configuration
  }

  async #readOverlay(read: () => ReturnType<Remotes['read']>): ReturnType<Remotes['read']> {
    try {
      const layers = await read()
      if (layers) return layers
      throw new ConfigFileError({ file: `nacos:${this.#sources.overlay?.options.dataId}`, message: 'does not exist' })
    } catch (error) {
      if (this.#started) throw error
      this.#lacksOverlay = true
      createEnvironment({ logger: this.#given.logger }).log.warn(
        `starting without the Nacos entry: ${messageOf(error)}`,
      )
      return undefined
    }
  }
}

export function refuseIfFatal({ fatal }: Configuration): void {
  if (fatal.length > 0) throw new ConfigFileError(fatal)
}

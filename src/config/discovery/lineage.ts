import { basename } from 'node:path'
import type { DiscoveryClient } from '../../core/discovery.js'
import { createLog, type Logger } from '../../core/logger.js'
import { type ConfigProblem, formatProblem, listProblems } from '../problems.js'
import type { LoadOptions } from '../schema/read-options.js'
import { ClientPool, type ConfiguredDiscovery, type DiscoveryData } from './discovery.js'

const LINEAGE = Symbol.for('evenkeel.lineage.1')

/** Without the line, which any edit above it would change. */
const identityOf = ({ file, key, message }: ConfigProblem) => `${key ?? basename(file)} ${message}`

/** What one version of a configuration hands on to the next, from `loadConfig` to a source and onwards. */
export class Lineage {
  readonly #logger: Logger | undefined
  readonly #clients: ClientPool
  #reported = new Set<string>()

  constructor(logger: Logger | undefined) {
    this.#logger = logger
    this.#clients = new ClientPool(logger)
  }

  /** The lineage that made `discovery`, if one did. */
  static of(discovery: DiscoveryClient): Lineage | undefined {
    return (discovery as { [LINEAGE]?: Lineage })[LINEAGE]
  }

  offer<T>(data: DiscoveryData, take: (discovery: ConfiguredDiscovery) => T): Promise<T> {
    return this.#clients.offer(data, (discovery) => take(Object.assign(discovery, { [LINEAGE]: this })))
  }

  /** Reports the keys that the version before did not have. Without a logger or a listener, it uses `process.emitWarning`. */
  report(unsupported: readonly ConfigProblem[], { onUnsupported }: LoadOptions): void {
    const news = unsupported.filter((problem) => !this.#reported.has(identityOf(problem)))
    if (news.length > 0 && onUnsupported) onUnsupported(news)
    else if (this.#logger?.warn) for (const problem of news) createLog(this.#logger).warn(formatProblem(problem))
    else if (news.length > 0) {
      const message = `Some Spring settings have no effect in evenkeel:${listProblems(news, news.length)}`
      process.emitWarning(message, { code: 'EVENKEEL_UNSUPPORTED_KEYS' })
    }
    this.#reported = new Set(unsupported.map(identityOf))
  }
}

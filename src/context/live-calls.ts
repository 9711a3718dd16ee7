export interface Abortable {
  abort(reason: unknown): void
}

export interface LiveCall {
  readonly call: Abortable
  older: LiveCall | undefined
  newer: LiveCall | undefined
}

/** A linked list, because a Set that changes with every request keeps finished calls from being collected young. */
export class LiveCalls {
  #newest: LiveCall | undefined

  get isEmpty(): boolean {
    return this.#newest === undefined
  }

  add(call: Abortable): LiveCall {
    const entry = { call, older: this.#newest, newer: undefined }
    if (this.#newest) this.#newest.newer = entry
    this.#newest = entry
    return entry
  }

  remove(entry: LiveCall): void {
    const { older, newer } = entry
    if (older) older.newer = newer
    if (newer) newer.older = older
    if (this.#newest === entry) this.#newest = older
    entry.older = entry.newer = undefined
  }

  /** The newest go first, or aborting a call would make room for one that is queued behind it. */
  abortAll(reason: unknown): void {
    const calls: Abortable[] = []
    for (let entry = this.#newest; entry; entry = entry.older) calls.push(entry.call)
    for (const call of calls) call.abort(reason)
  }
}

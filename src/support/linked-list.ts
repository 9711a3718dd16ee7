export interface ListEntry<T> {
  readonly value: T
  older: ListEntry<T> | undefined
  newer: ListEntry<T> | undefined
}

/** For what comes and goes with every request. A Set would keep finished calls from being collected young. */
export class LinkedList<T> {
  #newest: ListEntry<T> | undefined

  get isEmpty(): boolean {
    return this.#newest === undefined
  }

  add(value: T): ListEntry<T> {
    const entry = { value, older: this.#newest, newer: undefined }
    if (this.#newest) this.#newest.newer = entry
    this.#newest = entry
    return entry
  }

  remove(entry: ListEntry<T>): void {
    const { older, newer } = entry
    if (older) older.newer = newer
    if (newer) newer.older = older
    if (this.#newest === entry) this.#newest = older
    entry.older = entry.newer = undefined
  }

  /** A copy, so the list may change while it is gone through. */
  newestFirst(): T[] {
    const values: T[] = []
    for (let entry = this.#newest; entry; entry = entry.older) values.push(entry.value)
    return values
  }
}

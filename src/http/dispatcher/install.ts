import { type Dispatcher, setGlobalDispatcher } from 'undici'

/** undici 8 keeps its global dispatcher apart from that of earlier versions, and each must get its own back. */
const SLOTS = [Symbol.for('undici.globalDispatcher.1'), Symbol.for('undici.globalDispatcher.2')] as const
const slots = globalThis as Record<symbol, Dispatcher | undefined>

const MAX_DEPTH = 16

/** Balancers may be uninstalled in any order, so one that has gone remembers whom it replaced. */
const uninstalled = new WeakMap<Dispatcher, Installation>()
const installed = new WeakMap<Dispatcher, Installation>()

/** The global dispatcher as the user left it, beneath any of ours. */
export function usersDispatcher(slot: 0 | 1): Dispatcher | undefined {
  let dispatcher = slots[SLOTS[slot]]
  // Two balancers can each have replaced the other, so the search is bounded.
  for (let depth = 0; dispatcher && depth < MAX_DEPTH && installed.has(dispatcher); depth++)
    dispatcher = installed.get(dispatcher)?.displaced(slot)
  return dispatcher
}

/** Makes a dispatcher the global one until `undo` is called. */
export class Installation {
  readonly #dispatcher: Dispatcher
  readonly #replaced = SLOTS.map((slot) => slots[slot] ?? (slots[SLOTS[0]] as Dispatcher))

  constructor(dispatcher: Dispatcher) {
    this.#dispatcher = dispatcher
    uninstalled.delete(dispatcher)
    installed.set(dispatcher, this)
    setGlobalDispatcher(dispatcher)
  }

  /** The dispatcher that would be the global one without this. */
  displaced(slot = 0): Dispatcher {
    const replaced = this.#replaced[slot] as Dispatcher
    return uninstalled.get(replaced)?.displaced(slot) ?? replaced
  }

  /** A dispatcher that was installed after this one stays the global one. */
  undo(): void {
    installed.delete(this.#dispatcher)
    for (const [index, slot] of SLOTS.entries())
      if (slots[slot] === this.#dispatcher) slots[slot] = this.displaced(index)
    // One that was installed above the balancer which had replaced it would otherwise lead back to itself.
    if (SLOTS.every((_, slot) => this.displaced(slot) !== this.#dispatcher)) uninstalled.set(this.#dispatcher, this)
  }
}

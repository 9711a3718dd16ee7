import type { Agent } from 'node:http'

interface Waiter {
  readonly origin: string
  readonly start: () => void
}

/** An agent's `maxSockets` and `maxTotalSockets`, with each service as one host. Like the agent's, its queue has no limit. */
export class SocketLimits {
  static readonly #all = new WeakMap<Agent, SocketLimits>()
  readonly #agent: Agent
  readonly #inUse = new Map<string, number>()
  readonly #waiters = new Set<Waiter>()
  #total = 0

  private constructor(agent: Agent) {
    this.#agent = agent
  }

  /** `undefined` if the agent has no limit. */
  static of(agent: Agent): SocketLimits | undefined {
    if (!Number.isFinite(agent.maxSockets) && !Number.isFinite(agent.maxTotalSockets)) return undefined
    if (!SocketLimits.#all.has(agent)) SocketLimits.#all.set(agent, new SocketLimits(agent))
    return SocketLimits.#all.get(agent)
  }

  /** Calls `start` once there is room. `leave` must follow. */
  enter(origin: string, start: () => void): void {
    if (this.#hasRoom(origin)) this.#admit({ origin, start })
    else this.#waiters.add({ origin, start })
  }

  leave(origin: string): void {
    const left = (this.#inUse.get(origin) as number) - 1
    if (left === 0) this.#inUse.delete(origin)
    else this.#inUse.set(origin, left)
    this.#total -= 1
    for (const waiter of this.#waiters) if (this.#hasRoom(waiter.origin)) return this.#admit(waiter)
  }

  #hasRoom(origin: string): boolean {
    const { maxSockets, maxTotalSockets } = this.#agent
    return !((this.#inUse.get(origin) ?? 0) >= maxSockets || this.#total >= maxTotalSockets)
  }

  #admit(waiter: Waiter): void {
    this.#waiters.delete(waiter)
    this.#inUse.set(waiter.origin, (this.#inUse.get(waiter.origin) ?? 0) + 1)
    this.#total += 1
    waiter.start()
  }
}

import { clientGone } from './errors.js'
import type { Exchange } from './exchange.js'
import { Reply } from './reply.js'
import type { GatewayAnswer, Verdict } from './types.js'

/** A `GatewayFilter` that may use the whole of the exchange. */
export interface Filter {
  readonly order?: number | undefined
  pre?(exchange: Exchange): Verdict
  post?(exchange: Exchange, reply: Reply): Verdict
  onError?(exchange: Exchange, error: unknown): Verdict
}

/** Exactly one of the two is called, once. */
export interface Outcome {
  succeed(reply: Reply): void
  fail(error: unknown): void
}

export type Destination = (exchange: Exchange, outcome: Outcome) => void

type Settled = Awaited<Verdict>

/**
 * Takes one request in through the filters and its outcome back out. It runs on callbacks, and makes a promise only
 * where a filter does.
 */
export class Pipeline implements Outcome {
  readonly #exchange: Exchange
  readonly #filters: readonly Filter[]
  readonly #destination: Destination
  readonly #outcome: Outcome
  /** How many filters have let the request through, and wait for its outcome. */
  #depth = 0

  constructor(exchange: Exchange, filters: readonly Filter[], destination: Destination, outcome: Outcome) {
    this.#exchange = exchange
    this.#filters = filters
    this.#destination = destination
    this.#outcome = outcome
  }

  advance(): void {
    const exchange = this.#exchange
    for (; this.#depth < this.#filters.length; this.#depth++) {
      let verdict: Verdict
      try {
        verdict = this.#filters[this.#depth]?.pre?.(exchange)
      } catch (error) {
        return this.fail(error)
      }
      if (verdict === undefined) continue
      return this.#settle(verdict, undefined, () => {
        this.#depth++
        this.advance()
      })
    }
    if (exchange.client.gone) this.fail(clientGone())
    else this.#destination(exchange, this)
  }

  succeed(reply: Reply): void {
    while (this.#depth > 0) {
      let verdict: Verdict
      try {
        verdict = this.#filters[--this.#depth]?.post?.(this.#exchange, reply)
      } catch (error) {
        reply.discard()
        return this.fail(error)
      }
      if (verdict !== undefined) return this.#settle(verdict, reply, () => this.succeed(reply))
    }
    this.#outcome.succeed(reply)
  }

  fail(error: unknown): void {
    while (this.#depth > 0) {
      let verdict: Verdict
      try {
        verdict = this.#filters[--this.#depth]?.onError?.(this.#exchange, error)
      } catch (next) {
        return this.fail(next)
      }
      if (verdict !== undefined) return this.#settle(verdict, undefined, () => this.fail(error))
    }
    this.#outcome.fail(error)
  }

  /** Goes on as before if the verdict turns out to be nothing. Anything else takes the place of `current`. */
  #settle(verdict: Verdict, current: Reply | undefined, goOn: () => void): void {
    const fail = (error: unknown) => {
      current?.discard()
      this.fail(error)
    }
    const use = (answer: Settled) => {
      if (answer === undefined || answer === current) return goOn()
      let reply: Reply
      try {
        reply = Reply.from(answer as GatewayAnswer, this.#exchange)
      } catch (error) {
        return fail(error)
      }
      current?.discard()
      this.succeed(reply)
    }
    if (verdict instanceof Promise) verdict.then(use, fail)
    else use(verdict)
  }
}

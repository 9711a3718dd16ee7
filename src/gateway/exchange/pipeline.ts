import { clientGone } from '../errors.js'
import type { FilterResult, GatewayAnswer } from '../types.js'
import type { Exchange } from './exchange.js'
import { Reply } from './reply.js'

/** A `GatewayFilter` that may use the whole of the exchange. */
export interface Filter {
  readonly order?: number | undefined
  pre?(exchange: Exchange): FilterResult
  post?(exchange: Exchange, reply: Reply): FilterResult
  onError?(exchange: Exchange, error: unknown): FilterResult
}

/** Exactly one of the two is called, once. */
export interface Completion {
  succeed(reply: Reply): void
  fail(error: unknown): void
}

export type Destination = (exchange: Exchange, completion: Completion) => void

type Settled = Awaited<FilterResult>

/**
 * Takes one request in through the filters and its outcome back out. It runs on callbacks, and makes a promise only
 * where a filter does.
 */
export class Pipeline implements Completion {
  readonly #exchange: Exchange
  readonly #filters: readonly Filter[]
  readonly #destination: Destination
  readonly #completion: Completion
  /** How many filters have let the request through, and wait for its outcome. */
  #depth = 0

  constructor(exchange: Exchange, filters: readonly Filter[], destination: Destination, completion: Completion) {
    this.#exchange = exchange
    this.#filters = filters
    this.#destination = destination
    this.#completion = completion
  }

  advance(): void {
    const exchange = this.#exchange
    for (; this.#depth < this.#filters.length; this.#depth++) {
      let result: FilterResult
      try {
        result = this.#filters[this.#depth]?.pre?.(exchange)
      } catch (error) {
        return this.fail(error)
      }
      if (result === undefined) continue
      return this.#settle(result, undefined, () => {
        this.#depth++
        this.advance()
      })
    }
    if (exchange.downstream.gone) this.fail(clientGone())
    else this.#destination(exchange, this)
  }

  succeed(reply: Reply): void {
    while (this.#depth > 0) {
      let result: FilterResult
      try {
        result = this.#filters[--this.#depth]?.post?.(this.#exchange, reply)
      } catch (error) {
        reply.discard()
        return this.fail(error)
      }
      if (result !== undefined) return this.#settle(result, reply, () => this.succeed(reply))
    }
    this.#completion.succeed(reply)
  }

  fail(error: unknown): void {
    while (this.#depth > 0) {
      let result: FilterResult
      try {
        result = this.#filters[--this.#depth]?.onError?.(this.#exchange, error)
      } catch (next) {
        return this.fail(next)
      }
      if (result !== undefined) return this.#settle(result, undefined, () => this.fail(error))
    }
    this.#completion.fail(error)
  }

  /** Goes on as before if the verdict turns out to be nothing. Anything else takes the place of `current`. */
  #settle(result: FilterResult, current: Reply | undefined, goOn: () => void): void {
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
    if (result instanceof Promise) result.then(use, fail)
    else use(result)
  }
}

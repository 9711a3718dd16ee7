import type { Exchange } from '../exchange/exchange.js'
import type { Predicate } from '../factories/factory.js'
import type { Awaitable } from '../types.js'

/** Tests in order until one gives `decisive`. It stays synchronous as long as they do. */
function until(decisive: boolean, parts: readonly Predicate[], exchange: Exchange, from: number): Awaitable<boolean> {
  for (let index = from; index < parts.length; index++) {
    const result = (parts[index] as Predicate).test(exchange)
    if (result instanceof Promise)
      return result.then((value) => (!!value === decisive ? decisive : until(decisive, parts, exchange, index + 1)))
    if (!!result === decisive) return decisive
  }
  return !decisive
}

export function allOf(parts: readonly Predicate[]): Predicate {
  return {
    test: (exchange) => until(false, parts, exchange, 0),
    paths: parts.find(({ paths }) => paths)?.paths,
    hosts: parts.find(({ hosts }) => hosts)?.hosts,
    share: parts.find(({ share }) => share)?.share,
  }
}

export function anyOf(parts: readonly Predicate[]): Predicate {
  const union = <T>(of: (part: Predicate) => readonly T[] | undefined) =>
    parts.every(of) ? parts.flatMap((part) => of(part) ?? []) : undefined
  return {
    test: (exchange) => until(true, parts, exchange, 0),
    paths: union(({ paths }) => paths),
    hosts: union(({ hosts }) => hosts),
  }
}

export function not(part: Predicate): Predicate {
  return {
    test(exchange) {
      const result = part.test(exchange)
      return result instanceof Promise ? result.then((value) => !value) : !result
    },
  }
}

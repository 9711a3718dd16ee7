import { mix } from '../../src/support/hash.js'

/** A repeatable stand-in for `Math.random`. */
export function seededRandom(seed = 1) {
  let state = mix(seed)
  return () => {
    state = (state + 0x9e3779b9) | 0
    return mix(state) / 2 ** 32
  }
}

// The upper floors reach the engine through here, so that none of it has to be public.

import { EvenkeelError } from '../core/errors.js'
import type { Engine } from '../engine/engine.js'
import type { Fetcher } from './fetch/fetch.js'
import type { Router } from './router.js'

export interface Internals {
  readonly engine: Engine
  readonly router: Router
  readonly fetcher: Fetcher
}

/** Shared by the `import` and `require` copies. Raise the number when a release changes what lies behind it. */
export const INTERNALS = Symbol.for('evenkeel.internals.1')

export function internalsOf(lb: object): Internals {
  const internals = (lb as { [INTERNALS]?: Internals } | undefined)?.[INTERNALS]
  if (!internals) throw new EvenkeelError('INVALID_ARGUMENT', 'Expected a load balancer made by createLoadBalancer().')
  return internals
}

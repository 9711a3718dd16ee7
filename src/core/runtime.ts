import { EvenkeelError } from './errors.js'

/** `undefined` on Node. The fetch of the others takes no dispatcher. */
export const OTHER_RUNTIME = process.versions.bun ? 'Bun' : process.versions.deno ? 'Deno' : undefined

/** For what another runtime would ignore, so that a service's name would go to DNS. */
export function needsNode(feature: string): void {
  if (!OTHER_RUNTIME) return
  const message = `${feature} does not work on ${OTHER_RUNTIME}, and calls would not be balanced. Use lb.fetch or the typed client.`
  throw new EvenkeelError('UNSUPPORTED_RUNTIME', message)
}

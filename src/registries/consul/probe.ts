import { Agent, fetch } from 'undici'
import { originOf, type ServiceInstance } from '../../core/instance.js'
import { withDeadline } from '../../discovery/with-deadline.js'
import type { Clock } from '../../support/time/clock.js'
import type { ConsulSettings } from './options.js'

/**
 * What the agent's HTTP check of our own instance will find. The agent itself waits for up to an interval first.
 * `undefined` if that cannot be told from here, as behind NAT or with a certificate that only the agent trusts.
 */
export async function probe(
  instance: ServiceInstance,
  { path, headers, timeout, tlsSkipVerify }: ConsulSettings['check'],
  clock: Clock,
): Promise<'passing' | 'warning' | 'critical' | undefined> {
  const dispatcher = new Agent({ connect: { rejectUnauthorized: !tlsSkipVerify } })
  try {
    const ask = (signal: AbortSignal) => fetch(originOf(instance) + path, { headers, dispatcher, signal })
    const { ok, status } = await withDeadline(clock, timeout, [], ask)
    return ok ? 'passing' : status === 429 ? 'warning' : 'critical'
  } catch {
    return undefined
  } finally {
    await dispatcher.destroy()
  }
}

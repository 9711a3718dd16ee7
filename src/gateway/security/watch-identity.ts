import type { Clock, Timer } from '../../support/time/clock.js'
import type { Identity } from '../exchange/exchange.js'

const INTERVAL = 5000

/** Calls back once the caller's token or session has ended. An outage ends nothing. Gives the way to stop. */
export function watchIdentity({ stillHolds }: Identity, clock: Clock, onEnd: () => void): () => void {
  let timer: Timer | undefined
  let isStopped = false
  const askLater = (ask: () => Promise<boolean>) => {
    timer = clock.background(INTERVAL, async () => {
      const holds = await ask().catch(() => true)
      if (isStopped) return
      if (holds) askLater(ask)
      else onEnd()
    })
  }
  if (stillHolds) askLater(stillHolds)
  return () => {
    isStopped = true
    timer?.cancel()
  }
}

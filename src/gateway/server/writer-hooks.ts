import type { Clock } from '../../support/time/clock.js'
import type { CloseTunnel } from './tunnel.js'

/** What writes a response is given this by whoever answers the request. */
export interface WriterHooks {
  /** Its timers do not keep the process alive. */
  readonly clock: Clock
  /** The head is out, so cutting the response off was the only way left to say that something went wrong. */
  onCut(error: unknown): void
  onTunnel(close: CloseTunnel): void
  /** The response is an event stream, to which its client will connect again. `end` ends it in good order. */
  onEventStream(end: () => void): void
}

// Not the global one, which a test's fake timers would stop.
import { setImmediate } from 'node:timers'

/** At most one for each connection. */
let batch: (() => void)[] = []

/**
 * Runs `write`, which must not throw, once this turn of the event loop has read all of its sockets. Writes cost much
 * less back to back than each between two reads.
 */
export function batchWrite(write: () => void): void {
  if (batch.push(write) === 1) setImmediate(flush)
}

function flush(): void {
  const writes = batch
  batch = []
  for (const write of writes) write()
}

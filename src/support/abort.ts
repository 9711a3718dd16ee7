class Listeners extends Set<() => void> {
  handleEvent(): void {
    for (const listener of [...this]) listener()
  }
}

const listenersOf = new WeakMap<AbortSignal, Listeners>()

/**
 * Listens until the returned function is called. All the calls that share a signal share one listener on it, since Node
 * warns of more than ten, and takes longer to remove each the more there are.
 */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  const listeners = listenersOf.get(signal) ?? new Listeners()
  if (listeners.size === 0) {
    listenersOf.set(signal, listeners)
    signal.addEventListener('abort', listeners)
  }
  listeners.add(listener)
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener('abort', listeners)
  }
}

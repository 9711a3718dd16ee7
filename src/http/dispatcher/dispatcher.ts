import { Dispatcher } from 'undici'
import type { Dispatch } from '../transport/transport.js'

/** Its connections belong to the balancer, so closing it closes nothing. */
export class DispatcherOf extends Dispatcher {
  override readonly dispatch: Dispatch

  constructor(dispatch: Dispatch) {
    super()
    this.dispatch = dispatch
  }

  override close(callback?: () => void): Promise<void> {
    return Promise.resolve().then(callback)
  }

  override destroy(...args: unknown[]): Promise<void> {
    return this.close(args.find((arg): arg is () => void => typeof arg === 'function'))
  }
}

export interface Limit {
  /** Tokens that are added each second. */
  readonly rate: number
  readonly capacity: number
  /** What one request takes. */
  readonly cost: number
}

export interface Withdrawal {
  readonly allowed: boolean
  /** The tokens that are left. */
  readonly tokens: number
}

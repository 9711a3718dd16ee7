/** What each file in `commands/` exports. */
export interface Command {
  /** Shown for `--help`. */
  readonly usage: string
  /** Resolves to the exit code. A thrown error is printed, and exits with 1; a `UsageError` exits with 2. */
  run(args: string[]): Promise<number>
}

export class UsageError extends Error {}

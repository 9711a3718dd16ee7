import { EvenkeelError } from '../core/errors.js'

export interface Place {
  /** A path, or the name of a remote entry. */
  readonly file: string
  readonly line?: number
  /** As the file spells it. */
  readonly key?: string
}

/** Something to say about a place in a configuration. It never repeats the value, which may be a secret. */
export interface ConfigProblem extends Place {
  /** Reads on from the key: "must be a number". */
  readonly message: string
}

/** What reading a configuration has to say, short of refusing it. */
export interface Findings {
  /** It has no effect here. */
  readonly unsupported: ConfigProblem[]
  /** It stops `bootstrap` and the commands. `loadConfig` only reports it. */
  readonly fatal: ConfigProblem[]
}

const MAX_LISTED = 50

export function formatProblem({ file, line, key, message }: ConfigProblem): string {
  return `${file}${line ? `:${line}` : ''}: ${key ? `${key} ` : ''}${message}`
}

export function listProblems(problems: readonly ConfigProblem[], limit = MAX_LISTED): string {
  const lines = problems.slice(0, limit).map(formatProblem)
  if (problems.length > lines.length) lines.push(`and ${problems.length - lines.length} more`)
  return `${lines.length === 1 ? ' ' : '\n  '}${lines.join('\n  ')}`
}

/** In the order of their files and lines, each once. */
export function inOrder(problems: readonly ConfigProblem[]): ConfigProblem[] {
  const unique = new Map(problems.map((problem) => [formatProblem(problem), problem]))
  return [...unique.values()].sort((a, b) => a.file.localeCompare(b.file) || (a.line ?? 0) - (b.line ?? 0))
}

export class ConfigFileError extends EvenkeelError {
  readonly problems: readonly ConfigProblem[]

  constructor(...found: (ConfigProblem | readonly ConfigProblem[])[]) {
    const problems = inOrder(found.flat())
    super('INVALID_CONFIG', `Invalid configuration:${listProblems(problems)}`)
    this.problems = problems
  }
}

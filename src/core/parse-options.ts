import * as v from 'valibot'
import { brand } from '../support/brand.js'
import { quote } from '../support/text/quote.js'
import { EvenkeelError } from './errors.js'

export interface ConfigIssue {
  readonly path: readonly (string | number)[]
  /** Reads on from the path: "must be a number". */
  readonly message: string
}

const MAX_LISTED_ISSUES = 50

/** An `INVALID_CONFIG` error that keeps its issues apart, so that a file loader can add line numbers. */
export class ConfigError extends EvenkeelError {
  readonly issues: readonly ConfigIssue[]

  constructor(subject: string, issues: readonly ConfigIssue[]) {
    const lines = issues.slice(0, MAX_LISTED_ISSUES).map(({ path, message }) => `${formatPath(path)} ${message}`.trim())
    if (issues.length > lines.length) lines.push(`and ${issues.length - lines.length} more`)
    super('INVALID_CONFIG', `Invalid ${subject}:${lines.length === 1 ? ' ' : '\n  '}${lines.join('\n  ')}`)
    this.issues = issues
  }

  static {
    brand(ConfigError, 'config-error')
  }
}

export function formatPath(path: ConfigIssue['path']): string {
  const steps = path.map((key) =>
    typeof key === 'number' ? `[${key}]` : /^[\w-]+$/.test(key) ? `.${key}` : `[${quote(key)}]`,
  )
  return steps.join('').replace(/^\./, '')
}

/** Checks `input`, and throws a `ConfigError` with every issue at once. `subject` completes "Invalid …". */
export function parseOptions<Schema extends v.GenericSchema>(
  schema: Schema,
  input: unknown,
  subject: string,
): v.InferOutput<Schema> {
  const result = v.safeParse(schema, input)
  if (result.success) return result.output
  const issues = new Map(flatten(result.issues, []).map((issue) => [JSON.stringify(issue), issue]))
  throw new ConfigError(subject, [...issues.values()])
}

function flatten(issues: readonly v.BaseIssue<unknown>[], parent: ConfigIssue['path']): ConfigIssue[] {
  return issues.flatMap((issue) => {
    const path = [...parent, ...(issue.path ?? []).map(({ key }) => key as string | number)]
    // Of a union's branches, the one that got past the value's type is the one that the user meant.
    const meant = issue.issues?.filter((branch) => branch.path !== undefined || branch.kind === 'validation') ?? []
    return meant.length > 0 ? flatten(meant, path) : [{ path, message: issue.message }]
  })
}

import { formatPath } from '../core/parse-options.js'
import { isSecretName } from '../core/secrets.js'

/** The part of Standard Schema, version 1, that is used here. zod, valibot and ArkType all have it. */
export interface StandardSchema<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly validate: (value: unknown) => Validation<Output> | Promise<Validation<Output>>
    readonly types?: { readonly input: Input; readonly output: Output } | undefined
  }
}

type Validation<Output> =
  { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly Issue[] }

interface Issue {
  readonly message: string
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined
}

const MAX_LISTED_ISSUES = 5
const MAX_MESSAGE_LENGTH = 200

/** A type without a schema: the compiler knows it, and nothing checks it at run time. */
export function typed<T>(): StandardSchema<T> {
  return { '~standard': { validate: (value) => ({ value: value as T }) } }
}

export function isStandardSchema(value: unknown): value is StandardSchema {
  return typeof (value as Partial<StandardSchema> | null | undefined)?.['~standard']?.validate === 'function'
}

/** The schema's output. Throws an error that lists the issues, with paths that start at `name`. */
export async function validated(schema: StandardSchema, value: unknown, name: string): Promise<unknown> {
  const validation = await schema['~standard'].validate(value)
  if (!validation.issues) return validation.value
  const lines = validation.issues.slice(0, MAX_LISTED_ISSUES).map((issue) => describe(issue, name))
  if (validation.issues.length > lines.length) lines.push(`and ${validation.issues.length - lines.length} more`)
  throw new TypeError(lines.join('; '))
}

function describe({ message, path = [] }: Issue, name: string): string {
  const keys = path.map((step) => (typeof step === 'object' ? step.key : step))
  const where = formatPath([name, ...keys.map((key) => (typeof key === 'number' ? key : String(key)))])
  // Some libraries repeat the value in the message.
  const secret = isSecretName(where) || name === 'cookies'
  return secret ? `${where} does not fit its schema` : `${where}: ${message.slice(0, MAX_MESSAGE_LENGTH)}`
}

import type { ServiceInstance } from './instance.js'

const SECRET_NAME =
  /pass(?:word|wd|phrase)|pwd|secret|token|credential|auth(?!or\b)|cookie|session|signature|(?:api|access|private)[-_.]?key/i

export const REDACTED = '[redacted]'

/** Whether a header, parameter or metadata key is likely to hold a secret. */
export function isSecretName(name: string): boolean {
  return SECRET_NAME.test(name)
}

/** Masks the user, password and secret parameters of every URL in the text. A password may itself hold an `@`. */
export function withoutCredentials(text: string): string {
  return text
    .replace(/(?<=\/\/)[^\s/]+(?=@)/g, REDACTED)
    .replace(/(?<=[?&])([\w.-]{1,64})=[^&\s"]*/g, (pair, name) => (isSecretName(name) ? `${name}=${REDACTED}` : pair))
}

/** The instance as status output may show it. Spring Boot Admin, for one, keeps passwords in metadata. */
export function withoutSecrets(instance: ServiceInstance): ServiceInstance {
  const entries = Object.entries(instance.metadata)
  const safe = entries.map(([key, value]) => [key, isSecretName(key) ? REDACTED : withoutCredentials(value)])
  return safe.every(([, value], index) => value === entries[index]?.[1])
    ? instance
    : { ...instance, metadata: Object.fromEntries(safe) }
}

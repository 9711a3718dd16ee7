// Spring Boot's relaxed binding: the spellings that it takes for one key, and for yes and no.

/** `server-addr`, `serverAddr` and `SERVER_ADDR` are one key. */
export const canonicalKey = (key: string) => key.replace(/[-_]/g, '').toLowerCase()

export function parseFlag(text: string): boolean | undefined {
  const word = text.trim().toLowerCase()
  if (['true', 'yes', 'on'].includes(word)) return true
  return ['false', 'no', 'off'].includes(word) ? false : undefined
}

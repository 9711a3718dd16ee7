import { isSecretName, REDACTED, withoutCredentials } from '../core/secrets.js'

const MAX_LENGTH = 2000
/** A name that is about to get a value: in a query, a form, JSON, an XML attribute or prose. */
const NAME = /(?<![\w.%[\]/-])([\w.%[\]-]+)\\?["']?\s*[=:]\s*/g
const VALUE = /"(?:[^"\\]|\\.)*"?|[^&<\n]*/y
/** An XML start tag with its name, and the text that follows it. */
const ELEMENT = /(<([\w:.-]+)(?:\s[^<>]*)?(?<!\/)>)(?:<!\[CDATA\[.*?(?:\]\]>|$)|[^<])+/gs

/** The start of `text`, without the values of names that look like secrets. */
export function redactText(text: string): string {
  const start = redactElements(withoutCredentials(text.slice(0, MAX_LENGTH)))
  let result = ''
  let done = 0
  for (const { 0: assignment, 1: name = '', index } of start.matchAll(NAME)) {
    if (index < done || !isSecretName(name)) continue
    VALUE.lastIndex = index + assignment.length
    result += start.slice(done, VALUE.lastIndex) + REDACTED
    VALUE.test(start)
    done = VALUE.lastIndex
  }
  return result + start.slice(done) + (text.length > MAX_LENGTH ? '…' : '')
}

/** A CDATA section may hold a document of its own. */
function redactElements(text: string): string {
  return text.replace(
    ELEMENT,
    (whole, tag, name) => tag + (isSecretName(name) ? REDACTED : redactElements(whole.slice(tag.length))),
  )
}

/** The start of a value as JSON, without the members whose names look like secrets. */
export function redactJson(value: unknown): string {
  const json = JSON.stringify(value, (key, member) => {
    if (isSecretName(key)) return REDACTED
    return typeof member === 'string' || typeof member === 'bigint' ? redactText(String(member)) : member
  })
  return json.length > MAX_LENGTH ? `${json.slice(0, MAX_LENGTH)}…` : json
}

import { isSecretName, REDACTED } from '../core/secrets.js'

const MAX_LENGTH = 2000
/** A name that is about to get a value: in a query, a form, JSON, XML or prose. */
const NAME = /(?<![\w.%[\]/-])([\w.%[\]-]+)\\?["']?\s*[=:>]\s*/g
const VALUE = /"(?:[^"\\]|\\.)*"?|(?:<!\[CDATA\[)?[^&<\n]*/y

/** The start of `text`, without the values of names that look like secrets. */
export function redactText(text: string): string {
  const start = text.slice(0, MAX_LENGTH).replace(/(?<=\/\/)[^\s/@]+(?=@)/g, REDACTED)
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

/** The start of a value as JSON, without the members whose names look like secrets. */
export function redactJson(value: unknown): string {
  const json = JSON.stringify(value, (key, member) => {
    if (isSecretName(key)) return REDACTED
    return typeof member === 'string' || typeof member === 'bigint' ? redactText(String(member)) : member
  })
  return json.length > MAX_LENGTH ? `${json.slice(0, MAX_LENGTH)}…` : json
}

import { quote } from '../../support/text/quote.js'

/** A registry's answer that is larger than this is a failure. */
export const MAX_ANSWER_BYTES = 64 * 1024 * 1024

export interface HttpAnswer {
  readonly status: number
  readonly text: string
}

export const isRefusal = ({ status }: HttpAnswer) => status === 401 || status === 403

export function describeAnswer({ status, text }: HttpAnswer): string {
  return text.trim() ? `status ${status}, ${quote(text.trim())}` : `status ${status}`
}

/** The body of a 2xx answer. Any other answer throws. */
export function textOf(registry: string, answer: HttpAnswer): string {
  if (answer.status < 200 || answer.status > 299) throw new Error(`${registry} answered with ${describeAnswer(answer)}`)
  return answer.text
}

/** The JSON of a 2xx answer. Any other answer throws. */
export function jsonOf(registry: string, answer: HttpAnswer): unknown {
  const text = textOf(registry, answer)
  try {
    return JSON.parse(text)
  } catch {
    throw new Error(`${registry}'s answer is not JSON; check that the address is ${registry}'s`)
  }
}

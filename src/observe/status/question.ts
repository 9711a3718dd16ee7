// The explain form: what a visitor may ask, and the answer.
import * as v from 'valibot'
import { EvenkeelError } from '../../core/errors.js'
import type { Explanation } from '../../engine/explain.js'
import { internalsOf } from '../../http/internals.js'
import type { LoadBalancer } from '../../load-balancer.js'
import { token } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { messageOf } from '../../support/thrown.js'

export interface Question {
  readonly url: string
  readonly method: string
  /** One `name: value` a line. */
  readonly headers: string
}

export type Answer = Explanation | { readonly error: string }

export function questionIn(query: URLSearchParams): Question | undefined {
  const url = query.get('explain')?.trim()
  if (url === undefined) return undefined
  return { url, method: query.get('method') || 'GET', headers: query.getAll('headers').join('\n') }
}

export async function answer(lb: LoadBalancer, question: Question): Promise<Answer> {
  try {
    const url = question.url.includes('://') ? question.url : `http://${question.url}`
    const init = { method: question.method, headers: parseHeaders(question.headers) }
    checkService(lb, url)
    const { marks } = internalsOf(lb).engine
    // The visitor's own request may carry lane marks, which are no part of the question.
    return await (marks.inUse
      ? marks.run({ marks: {}, place: {} }, () => lb.explain(url, init))
      : lb.explain(url, init))
  } catch (error) {
    return { error: messageOf(error) }
  }
}

/** Explaining a service starts to watch it, so a visitor may name only those that the program itself has named. */
function checkService(lb: LoadBalancer, text: string): void {
  const { engine, router } = internalsOf(lb)
  const url = URL.parse(text)
  if (!url) throw new EvenkeelError('INVALID_ARGUMENT', 'Give a URL such as http://orders/items.')
  const name = router.resolve(text).target?.serviceId
  if (name === undefined || engine.services.declares(name) || engine.settings.discovery.knows?.(name)) return
  if (engine.services.contexts().some(({ serviceId, url }) => !url && serviceId.toLowerCase() === name)) return
  throw new EvenkeelError('INVALID_ARGUMENT', `Service ${quote(name)} is neither configured nor in use.`)
}

function parseHeaders(text: string): [string, string][] {
  return text.split(/\r\n?|\n/).flatMap((line, index): [string, string][] => {
    if (!line.trim()) return []
    const colon = line.indexOf(':')
    const name = line.slice(0, Math.max(colon, 0)).trim()
    if (v.is(token, name)) return [[name, line.slice(colon + 1).trim()]]
    throw new EvenkeelError('INVALID_ARGUMENT', `Line ${index + 1} of the headers must look like "name: value".`)
  })
}

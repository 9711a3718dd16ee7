import type { IncomingMessage, ServerResponse } from 'node:http'
import * as v from 'valibot'
import { parseOptions } from '../../core/parse-options.js'
import { internalsOf } from '../../http/internals.js'
import type { LoadBalancer } from '../../load-balancer.js'
import { displayOptions } from '../../options/display.js'
import { flag, positiveDuration, section, text } from '../../support/schema.js'
import { messageOf } from '../../support/thrown.js'
import type { Timer } from '../../support/time/clock.js'
import { ConditionLog } from './conditions.js'
import { explainView } from './explain-view.js'
import type { Html } from './html.js'
import { Journal } from './journal.js'
import { CONTENT_SECURITY_POLICY, liveView, pageView, type Status } from './page.js'
import { answer, questionIn } from './question.js'
import { HISTORY_SPAN, TrafficMeter } from './traffic.js'

const optionsSchema = section({
  /** Default `evenkeel`. */
  title: text,
  /** The time over which shares and rates are taken. Default 10s. */
  window: v.pipe(positiveDuration, v.maxValue(HISTORY_SPAN, 'must be at most 1m')),
  /** Whether visitors may use the explain form. Default true. */
  explain: flag,
})

export type StatusOptions = v.InferInput<typeof optionsSchema>

interface Reply {
  readonly status: number
  readonly type: string
  readonly body: string
}

const LOOK_INTERVAL = 1000

const HEADERS = {
  allow: 'GET, HEAD',
  'cache-control': 'no-store',
  'content-security-policy': CONTENT_SECURITY_POLICY,
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
}

const asText = (status: number, body: string): Reply => ({ status, type: 'text/plain', body })
const asJson = (status: number, data: unknown): Reply => ({
  status,
  type: 'application/json',
  body: JSON.stringify(data),
})
const asHtml = ({ markup }: Html): Reply => ({ status: 200, type: 'text/html', body: markup })

/**
 * A read-only status page, for node:http or Express. It ignores the path, so it can be mounted anywhere, and gives its
 * data as JSON to `?format=json`. It has no login of its own.
 */
export function statusHandler(
  lb: LoadBalancer,
  options: StatusOptions = {},
): (request: IncomingMessage, response: ServerResponse) => void {
  const { engine } = internalsOf(lb)
  const { clock, log } = engine.environment
  const { title = 'evenkeel', window = 10_000, explain = true } = parseOptions(optionsSchema, options, 'status options')
  const journal = new Journal(engine)
  const meter = new TrafficMeter(window, clock)
  const conditions = new ConditionLog()
  let timer: Timer
  const noteConditions = () => {
    const { services } = lb.snapshot()
    conditions.note(services, clock.now())
    // A look costs some microseconds for each instance, so a large fleet is looked at less often.
    const fleet = services.reduce((count, { instances }) => count + instances.length, 0)
    timer = clock.background(Math.max(LOOK_INTERVAL, fleet), noteConditions)
  }
  noteConditions()
  engine.events.subscribe({ complete: () => timer.cancel() }).add(engine.observe(meter))

  const read = (): Status => {
    const { zone, services } = lb.snapshot()
    return {
      zone,
      services: conditions.read(meter.read(services), clock.now()),
      refusal: journal.refusal,
      warnings: engine.unmatched.messages,
      events: journal.entries(),
      version: engine.version,
      options: displayOptions(engine.settings),
    }
  }

  async function replyTo({ method, url = '', headers }: IncomingMessage): Promise<Reply> {
    if (method !== 'GET' && method !== 'HEAD') return asText(405, 'The status page is read-only.')
    const query = new URLSearchParams(/\?.*/s.exec(url)?.[0])
    const format = query.get('format') ?? (headers.accept?.startsWith('application/json') ? 'json' : 'html')
    if (format === 'fragment') return asHtml(liveView(read()))
    if (format !== 'html' && format !== 'json') return asText(400, 'The format must be html or json.')

    const question = questionIn(query)
    if (question && !explain) return asText(403, 'Explaining is turned off.')
    const explained = question && { question, answer: await answer(lb, question) }
    if (format === 'json')
      return asJson(explained && 'error' in explained.answer ? 400 : 200, explained?.answer ?? read())
    const status = read()
    return asHtml(pageView(title, status, explain && explainView(explained, status.services[0]?.serviceId)))
  }

  return (request, response) => {
    replyTo(request)
      .then(({ status, type, body }) => {
        response.writeHead(status, { ...HEADERS, 'content-type': `${type}; charset=utf-8` }).end(body)
      })
      .catch((error) => {
        log.error(`the status page failed: ${messageOf(error)}`, { err: error })
        response.destroy()
      })
  }
}

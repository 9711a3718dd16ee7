// What is wrong, in one list at the top of the page.
import { describeVerdict, EJECTION_TEXTS, SHARE_TEXTS } from '../../core/events.js'
import type { Condition, InstanceStatus, ServiceStatus } from './conditions.js'
import { formatPeriod, formatShare, formatSpan } from './format.js'
import { type Html, html } from './html.js'

export const TONES: Readonly<Record<Condition, 'good' | 'warn' | 'bad' | 'idle'>> = {
  Unhealthy: 'bad',
  Ejected: 'bad',
  Withdrawn: 'bad',
  'On trial': 'warn',
  Degraded: 'warn',
  Drained: 'idle',
  Healthy: 'good',
}
const SEVERITIES = { bad: 3, warn: 2, idle: 1, good: 0 }
const MAX_LINES = 12
/** Where all instances fail alike, none loses its share, and only this shows it. */
const NOTABLE_FAILURE_RATE = 0.05

export const severityOf = ({ condition }: InstanceStatus) => SEVERITIES[TONES[condition]]

export const sinceWhen = ({ conditionAge, conditionIsOlder }: InstanceStatus) =>
  `for ${conditionIsOlder ? 'at least ' : ''}${formatSpan(conditionAge)}`

/** The worst first. Each `text` reads on from the service's name. */
export function troubleIn(service: ServiceStatus): { readonly tone: 'bad' | 'warn'; readonly text: string }[] {
  const { instances, lanes, guards = [], discoveryError, adaptiveLimit, listAge, period } = service
  const bad = (text: string) => ({ tone: 'bad' as const, text })
  const warn = (text: string) => ({ tone: 'warn' as const, text })
  const failing = lanes.filter(({ failureRate }) => failureRate >= NOTABLE_FAILURE_RATE)
  const troubled = instances.filter(
    (instance) => severityOf(instance) > SEVERITIES.idle && instance.condition !== 'Withdrawn',
  )
  return [
    ...(instances.length === 0 && listAge !== undefined ? [bad('has no instances')] : []),
    ...guards
      .filter(({ state }) => state !== 'active')
      .map((verdict) =>
        (verdict.state === 'withdrawn' ? bad : warn)(`lane ${verdict.lane} ${describeVerdict(verdict)}`),
      ),
    ...troubled.map((instance) =>
      (TONES[instance.condition] === 'bad' ? bad : warn)(
        `at ${instance.instanceId} ${whyTroubled(instance)}, ${sinceWhen(instance)}`,
      ),
    ),
    ...failing.map(({ name, failureRate }) =>
      warn(
        `failed ${formatShare(failureRate)} of the attempts${lanes.length > 1 ? ` in lane ${name}` : ''} in the last ${formatPeriod(period)}`,
      ),
    ),
    ...lanes
      .filter(({ abandonedRate }) => abandonedRate >= NOTABLE_FAILURE_RATE)
      .map(({ name, abandonedRate }) =>
        warn(
          `had not answered ${formatShare(abandonedRate)} of the attempts${lanes.length > 1 ? ` in lane ${name}` : ''} when their callers gave up, in the last ${formatPeriod(period)}`,
        ),
      ),
    ...(discoveryError === undefined ? [] : [warn('cannot be looked up, and its last list stands')]),
    ...(adaptiveLimit === undefined ? [] : [warn('is overloaded')]),
  ].sort((a, b) => SEVERITIES[b.tone] - SEVERITIES[a.tone])
}

function whyTroubled({ ejectedAs, shareReason = 'errors', shareRoute, healthy }: InstanceStatus): string {
  if (healthy && ejectedAs) return `is ejected, as it ${EJECTION_TEXTS[ejectedAs]}`
  return SHARE_TEXTS[healthy ? shareReason : 'unhealthy'] + (shareRoute ? ` on ${shareRoute}` : '')
}

export function troubleView(services: readonly ServiceStatus[], warnings: readonly string[]): Html | false {
  const found = services.flatMap((service) =>
    troubleIn(service).map((trouble) => ({ ...trouble, serviceId: service.serviceId })),
  )
  const lines = [
    ...found
      .sort((a, b) => SEVERITIES[b.tone] - SEVERITIES[a.tone])
      .map(({ tone, serviceId, text }) => html`<li class="${tone}"><b>${serviceId}</b> ${text}</li>`),
    ...warnings.map((warning) => html`<li class="warn">${warning}</li>`),
  ]
  const more = lines.length > MAX_LINES && html`<li class="muted">and ${lines.length - MAX_LINES} more</li>`
  return (
    lines.length > 0 &&
    html`<section class="card trouble" aria-label="Trouble"><h2>Needs attention</h2><ul>${lines.slice(0, MAX_LINES)}${more}</ul></section>`
  )
}

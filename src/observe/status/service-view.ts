import { describeVerdict, EJECTION_TEXTS, SHARE_TEXTS } from '../../core/events.js'
import { authorityOf } from '../../core/instance.js'
import type { InstanceStatus, ServiceStatus } from './conditions.js'
import { formatAge, formatLatency, formatPeriod, formatRate, formatShare } from './format.js'
import { type Html, html } from './html.js'
import { HISTORY_SPAN, type Outcomes, type Traffic } from './traffic.js'
import { severityOf, sinceWhen, TONES } from './trouble-view.js'

const MAX_ROWS_PER_LANE = 100
const LANE_COLOURS = 5
const GUARD_STYLES = { active: 'muted', trial: 'alert warn', withdrawn: 'alert bad' }

const isHealthy = ({ condition }: InstanceStatus) => condition === 'Healthy'

export function serviceView(service: ServiceStatus, ourZone: string | undefined): Html {
  const {
    serviceId,
    url,
    strategy,
    instances,
    lanes,
    rate,
    inFlight,
    queued,
    listAge,
    discoveryError,
    adaptiveLimit,
    guards = [],
  } = service
  const healthy = instances.filter(isHealthy).length
  const tone = healthy === 0 ? 'bad' : healthy < instances.length ? 'warn' : 'good'
  const source = url ?? (listAge === undefined ? 'no list yet' : `listed ${formatAge(listAge)}`)
  const facts = [strategy, `${inFlight} in flight`, queued > 0 && `${queued} queued`, source].filter(Boolean)
  return html`<section class="card service" aria-label="${serviceId}">
<header>
  <h2>${serviceId}</h2><span class="pill ${tone}">${healthy} of ${instances.length} healthy</span>
  <span class="muted">${facts.join(' · ')}</span><strong class="rate">${formatRate(rate)}</strong>
</header>
${discoveryError !== undefined && html`<p class="alert warn">Discovery is failing: ${discoveryError}</p>`}
${adaptiveLimit !== undefined && html`<p class="alert warn">Overloaded: calls beyond ${adaptiveLimit} in flight are refused.</p>`}
${guards.map((verdict) => html`<p class="${GUARD_STYLES[verdict.state]}">The guarded lane <b>${verdict.lane}</b> ${describeVerdict(verdict)}.</p>`)}
${lanes.length > 1 && historyView(service)}
${instances.length === 0 ? html`<p class="muted">No instances.</p>` : tableView(service, ourZone)}
</section>`
}

const colourOf = ({ lanes }: ServiceStatus, name: string) => {
  const index = lanes.findIndex((lane) => lane.name === name)
  return index === -1 ? 'lane-gone' : `lane-${index % LANE_COLOURS}`
}

/** The lanes' shares over time, stacked, with the default lane on top so that a canary rises from the floor. */
function historyView(service: ServiceStatus): Html {
  const blocks = service.history.flatMap(({ from, to, lanes }) => {
    let top = 0
    return lanes.map(({ name, share }) => {
      const y = top
      top += share
      return html`<rect class="${colourOf(service, name)}" x="${Math.round(-from)}" width="${Math.ceil(from - to)}"
 y="${y.toFixed(3)}" height="${share.toFixed(3)}"/>`
    })
  })
  return html`<figure>
<svg class="history" viewBox="${-HISTORY_SPAN} 0 ${HISTORY_SPAN} 1" preserveAspectRatio="none" role="img"
 aria-label="Share of traffic by lane over the last minute">${blocks}</svg>
<figcaption class="muted"><span>1 min ago</span><span>share of traffic by lane</span><span>now</span></figcaption>
</figure>`
}

function tableView(service: ServiceStatus, ourZone: string | undefined): Html {
  return html`<table>
<caption class="muted">Traffic, latency and failures are of the last ${formatPeriod(service.period)}.</caption>
<thead><tr>
  <th class="zone">Zone</th><th class="name">Instance</th><th class="health">Health</th><th class="number">Traffic</th><td class="gauge"></td>
  <th class="number" title="The time to the response headers, of the attempts that succeeded.">Median</th><th class="number">p99</th>
  <th class="number">Failing</th><th class="number">In flight</th>
</tr></thead>
${service.lanes.map((lane) => laneView(service, lane, ourZone))}
</table>`
}

function laneView(service: ServiceStatus, lane: ServiceStatus['lanes'][number], ourZone: string | undefined): Html {
  const all = service.instances.filter((instance) => instance.lane === lane.name)
  const isOurs = ({ zone }: InstanceStatus) => zone !== undefined && zone.toLowerCase() === ourZone?.toLowerCase()
  const byName = (a = '', b = '') => a.localeCompare(b, 'en', { numeric: true })
  const shown = all
    .toSorted(
      (a, b) =>
        severityOf(b) - severityOf(a) ||
        Number(isOurs(b)) - Number(isOurs(a)) ||
        byName(a.zone, b.zone) ||
        byName(a.instanceId, b.instanceId),
    )
    .slice(0, MAX_ROWS_PER_LANE)
  const rows = shown.map((instance, index) => {
    const opensZone = index === 0 || instance.zone !== shown[index - 1]?.zone
    const zone = html`${instance.zone ?? '–'}${isOurs(instance) && html` <small>local</small>`}`
    return html`<tr class="instance${opensZone && ' opens-zone'}"><td>${opensZone && zone}</td>${instanceCells(instance, service.rate > 0)}</tr>`
  })
  const heading = html`<tr class="lane">
  <th colspan="3" scope="rowgroup">${lane.name === 'none' ? 'In no lane' : html`Lane <b>${lane.name}</b>`}</th>
  <td class="number share">${service.rate > 0 ? formatShare(lane.share) : '–'}</td><td class="muted">${formatRate(lane.rate)}</td>
  ${outcomeCells(lane)}<td></td>
</tr>`
  const hidden = all.length - shown.length
  return html`<tbody class="${colourOf(service, lane.name)}">
${(service.lanes.length > 1 || lane.name !== 'default') && heading}${rows}
${hidden > 0 && html`<tr class="more"><td></td><td colspan="8" class="muted">and ${hidden} more</td></tr>`}
</tbody>`
}

function reasonOf({ ejectedAs, shareReason, shareOfTurns }: InstanceStatus): Html | undefined {
  if (ejectedAs) return html`<small class="details" title="It ${EJECTION_TEXTS[ejectedAs]}.">${ejectedAs}</small>`
  if (!shareReason || shareReason === 'unhealthy' || shareReason === 'drained') return undefined
  return html`<small class="details" title="It ${SHARE_TEXTS[shareReason]}.">${shareReason}: ${formatShare(shareOfTurns)} of its turns</small>`
}

/** With no attempt that has ended, nothing is known, and that is not shown as 0%. */
function outcomeCells({ medianLatency, p99Latency, failureRate }: Traffic & Outcomes): Html {
  const failing = failureRate > 0 || medianLatency !== undefined ? formatShare(failureRate) : '–'
  return html`<td class="number" data-label="Median">${formatLatency(medianLatency)}</td>
<td class="number" data-label="p99">${formatLatency(p99Latency)}</td>
<td class="number ${failureRate > 0 ? 'failing' : 'muted'}" data-label="Failing">${failing}</td>`
}

function instanceCells(instance: InstanceStatus, hasTraffic: boolean): Html {
  const { instanceId, metadata, weight, share, inFlight, routeBreakers, condition } = instance
  const address = authorityOf(instance)
  const pairs = Object.entries(metadata).map((pair) => pair.join('='))
  const details = [
    address !== instanceId && address,
    weight !== 1 && !metadata.weight && `weight=${weight}`,
    ...pairs,
  ].filter(Boolean)
  return html`
<td><b>${instanceId}</b><small class="details" title="${details.join('\n')}">${details.join(' · ')}</small></td>
<td><span class="pill ${TONES[condition]}">${condition}</span>${reasonOf(instance)}${routeBreakers.map(
    ({ route, state }) => html`<small class="details" title="${route} is ${state}">${route}</small>`,
  )}<small class="details">${sinceWhen(instance)}</small></td>
<td class="number share" data-label="Traffic">${hasTraffic ? formatShare(share) : '–'}</td>
<td class="bar-cell"><svg class="bar" aria-hidden="true"><rect width="${(share * 100).toFixed(1)}%" height="100%"/></svg></td>
${outcomeCells(instance)}
<td class="number" data-label="In flight">${inFlight}</td>`
}

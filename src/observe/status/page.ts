import { createHash } from 'node:crypto'
import { SCRIPT, STYLE } from './assets.js'
import type { ServiceStatus } from './conditions.js'
import { formatAge } from './format.js'
import { Html, html } from './html.js'
import type { JournalEntry } from './journal.js'
import { serviceView } from './service-view.js'
import { troubleIn, troubleView } from './trouble-view.js'

export interface Status {
  readonly zone: string | undefined
  readonly services: readonly ServiceStatus[]
  /** Why the latest update of the options was refused, until one is accepted. */
  readonly refusal: string | undefined
  /** Of options that match nothing. */
  readonly warnings: readonly string[]
  readonly events: readonly JournalEntry[]
  /** The options in force by their keys, with no secret, and their version. */
  readonly options: Readonly<Record<string, string>>
  readonly version: number
}

const MAX_OPTIONS = 500

const hashOf = (source: string) => `'sha256-${createHash('sha256').update(source).digest('base64')}'`

/** Only the page's own script and style may run, whatever a registry's metadata holds. */
export const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  `script-src ${hashOf(SCRIPT)}`,
  `style-src ${hashOf(STYLE)}`,
  'img-src data:',
  "connect-src 'self'",
  "form-action 'self'",
  "base-uri 'none'",
].join('; ')

export function pageView(title: string, status: Status, explain: Html | false): Html {
  return html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<link rel="icon" href="data:,">
<style>${new Html(STYLE)}</style>
<header class="top">
  <h1>${title}</h1>${status.zone !== undefined && html`<span class="muted">in zone <b>${status.zone}</b></span>`}
  <span id="link" class="pill idle" role="status">Not refreshing</span>
</header>
<main>${servicesView(status)}<aside>${eventsView(status)}${explain}
<details class="card"><summary>Options in force</summary>${optionsView(status)}</details></aside></main>
<script>${new Html(SCRIPT)}</script>
</html>`
}

/** The parts of the page that change. The script swaps each in by its id. */
export function liveView(status: Status): Html {
  return html`${servicesView(status)}${eventsView(status)}${optionsView(status)}`
}

function servicesView({ services, zone, refusal, warnings }: Status): Html {
  const troubled = new Set(services.filter((service) => troubleIn(service).length > 0))
  const sorted = services.toSorted(
    (a, b) => Number(troubled.has(b)) - Number(troubled.has(a)) || a.serviceId.localeCompare(b.serviceId, 'en'),
  )
  return html`<div id="services">
${refusal !== undefined && html`<p class="alert bad"><b>New options were refused. The last good ones stay.</b>\n${refusal}</p>`}
${troubleView(sorted, warnings)}
${sorted.map((service) => serviceView(service, zone))}
${services.length === 0 && html`<p class="card muted">No service is in use yet. Each appears with its first call.</p>`}
</div>`
}

function eventsView({ events }: Status): Html {
  const items = events.map(
    ({ age, level, message, count }) =>
      html`<li class="${level}"><span class="muted">${formatAge(age)}</span><span>${message}${count > 1 && html` <b>${count} times</b>`}</span></li>`,
  )
  return html`<section class="card" id="events" aria-label="Events"><h2>Recent events</h2>
${events.length === 0 ? html`<p class="muted">None yet.</p>` : html`<ul>${items}</ul>`}
</section>`
}

function optionsView({ options, version }: Status): Html {
  const entries = Object.entries(options)
  const lines = entries.slice(0, MAX_OPTIONS).map(([key, value]) => html`<li>${key}: <b>${value}</b></li>`)
  const more =
    entries.length > MAX_OPTIONS &&
    html`<li class="muted">and ${entries.length - MAX_OPTIONS} more, which the JSON has</li>`
  return html`<div id="options"><p class="muted">Version ${version}. Defaults are not listed, and a gateway reads the settings of its listeners and logs only at the start.</p><ul>${lines}${more}</ul></div>`
}

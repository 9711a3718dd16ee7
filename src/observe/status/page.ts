import { createHash } from 'node:crypto'
import { SCRIPT, STYLE } from './assets.js'
import { formatAge } from './format.js'
import { Html, html } from './html.js'
import type { JournalEntry } from './journal.js'
import { serviceView } from './service-view.js'
import type { ServiceStatus } from './traffic.js'

export interface Status {
  readonly zone: string | undefined
  readonly services: readonly ServiceStatus[]
  /** Why the latest update of the options was refused, until one is accepted. */
  readonly refusal: string | undefined
  readonly events: readonly JournalEntry[]
}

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
  <span id="link" class="pill idle" role="status">Not live</span>
</header>
<main>${servicesView(status)}<aside>${explain}${eventsView(status)}</aside></main>
<script>${new Html(SCRIPT)}</script>
</html>`
}

/** The parts of the page that change. The script swaps each in by its id. */
export function liveView(status: Status): Html {
  return html`${servicesView(status)}${eventsView(status)}`
}

function servicesView({ services, zone, refusal }: Status): Html {
  const sorted = services.toSorted((a, b) => a.serviceId.localeCompare(b.serviceId, 'en'))
  return html`<div id="services">
${refusal !== undefined && html`<p class="alert bad"><b>New options were refused. The last good ones stay.</b>\n${refusal}</p>`}
${sorted.map((service) => serviceView(service, zone))}
${services.length === 0 && html`<p class="card muted">No service is in use yet. Each appears with its first call.</p>`}
</div>`
}

function eventsView({ events }: Status): Html {
  const items = events.map(
    ({ age, level, message }) =>
      html`<li class="${level}"><span class="muted">${formatAge(age)}</span><span>${message}</span></li>`,
  )
  return html`<section class="card" id="events" aria-label="Events"><h2>Recent events</h2>
${events.length === 0 ? html`<p class="muted">None yet.</p>` : html`<ul>${items}</ul>`}
</section>`
}

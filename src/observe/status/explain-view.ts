import type { InstanceList, ServiceInstance } from '../../core/instance.js'
import type { ExplainedStage } from '../../engine/explain.js'
import { type Html, html } from './html.js'
import type { Answer, Question } from './question.js'

const METHODS = ['GET', 'POST', 'PUT', 'PATCH', 'DELETE', 'HEAD', 'OPTIONS']
const MAX_NAMES = 20
const MAX_REASONS = 20

export interface Explained {
  readonly question: Question
  readonly answer: Answer
}

/** A plain form, so that it works under any mount path and each answer has a link. */
export function explainView(explained: Explained | undefined, exampleService = 'orders'): Html {
  const { url, method = 'GET', headers } = explained?.question ?? {}
  const options = [...new Set([...METHODS, method])].map(
    (name) => html`<option${name === method && ' selected'}>${name}</option>`,
  )
  return html`<section class="card" id="explain" aria-label="Explain">
<h2>Where would a request go?</h2>
<form action="#explain">
  <select name="method" aria-label="Method">${options}</select>
  <input name="explain" aria-label="URL" placeholder="http://${exampleService}/" value="${url}" required spellcheck="false">
  <textarea name="headers" aria-label="Headers" placeholder="header-name: value" rows="2" spellcheck="false">${headers}</textarea>
  <span class="muted">Nothing is sent.</span><button>Explain</button>
</form>
${explained && answerView(explained.answer)}
</section>`
}

function answerView(answer: Answer): Html {
  if ('error' in answer) return html`<p class="alert bad" role="alert">${answer.error}</p>`
  const { serviceId, stages, candidates, strategy } = answer
  if (serviceId === undefined) return html`<p class="verdict">That is an ordinary host. It is not balanced.</p>`
  const verdict =
    candidates.length === 0
      ? html`<p class="alert bad">No instance is left, so the call would fail.</p>`
      : html`<p class="verdict">${strategy} picks from <b>${names(candidates)}</b></p>`
  return html`<ol class="stages">${stages.map(stageView)}</ol>${verdict}`
}

function stageView({ name, kept, dropped }: ExplainedStage): Html {
  const byReason = new Map<string, ServiceInstance[]>()
  for (const { instance, reason } of dropped) {
    if (!byReason.has(reason)) byReason.set(reason, [])
    byReason.get(reason)?.push(instance)
  }
  const reasons = [...byReason]
    .slice(0, MAX_REASONS)
    .map(([reason, instances]) => html`<p><b>Drops ${names(instances)}:</b> ${reason}</p>`)
  return html`<li${dropped.length > 0 && html` class="narrows"`}><b>${name}</b><span class="muted">keeps ${kept.length}</span>${reasons}</li>`
}

function names(instances: InstanceList): string {
  const listed = instances.slice(0, MAX_NAMES).map(({ instanceId }) => instanceId)
  return listed.join(', ') + (instances.length > MAX_NAMES ? ` and ${instances.length - MAX_NAMES} more` : '')
}

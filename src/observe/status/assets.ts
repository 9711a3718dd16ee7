export const SCRIPT = `
const link = document.getElementById('link')
const show = (tone, text) => {
  link.className = 'pill ' + tone
  if (link.textContent !== text) link.textContent = text
}

async function refresh() {
  // Swapping would take a selection away from under its reader.
  if (document.hidden || !getSelection().isCollapsed) return show('idle', 'Paused')
  const url = new URL(location.href)
  for (const name of ['explain', 'method', 'headers']) url.searchParams.delete(name)
  url.searchParams.set('format', 'fragment')
  url.username = url.password = ''
  const response = await fetch(url, { signal: AbortSignal.timeout(5000), redirect: 'error' })
  if (!response.ok) throw new Error(response.statusText)
  const fresh = new DOMParser().parseFromString(await response.text(), 'text/html')
  for (const id of ['services', 'events', 'options']) {
    const [old, part] = [document, fresh].map((page) => page.getElementById(id))
    old.replaceChildren(...part.childNodes)
  }
  document.body.classList.remove('stale')
  show('good', 'Live')
}

async function poll() {
  await refresh().catch(() => {
    document.body.classList.add('stale')
    show('bad', 'Connection lost')
  })
  setTimeout(poll, 1000)
}

poll()
`

export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f3f5f8; --card: #fff; --text: #18212f; --muted: #5b6778; --line: #e1e6ed; --track: #edf0f5;
  --good: #13703a; --warn: #8a5300; --bad: #bb1f2a;
  --lane-0: #3b78d8; --lane-1: #e08a1e; --lane-2: #9a5bd0; --lane-3: #159c9c; --lane-4: #cf5c9c;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0d1117; --card: #171d26; --text: #e4e9f0; --muted: #97a3b4; --line: #2a3340; --track: #222a36;
    --good: #5bd18a; --warn: #f0b84f; --bad: #ff8585;
    --lane-0: #4d8ae6; --lane-1: #eda03c; --lane-2: #b282e3; --lane-3: #35bcbc; --lane-4: #e383b8;
  }
}
* { box-sizing: border-box; }
body {
  margin: 0 auto; padding: 18px 24px 24px; max-width: 1500px; background: var(--page); color: var(--text);
  font: 14px/1.4 Inter, system-ui, sans-serif; overflow-wrap: anywhere;
}
h1, h2, p, figure, ol, ul { margin: 0; padding: 0; }
h1 { font-size: 20px; }
h2 { font-size: 15px; }
b, strong, th, h1, h2 { font-weight: 600; }
small { font-size: 11.5px; color: var(--muted); }
header { display: flex; flex-wrap: wrap; align-items: baseline; gap: 4px 12px; }
main { display: grid; grid-template-columns: minmax(0, 1fr) 350px; gap: 16px; align-items: start; margin-top: 14px; }
@media (max-width: 1100px) { main { grid-template-columns: minmax(0, 1fr); } }
#services, aside, .card { display: grid; grid-template-columns: minmax(0, 1fr); gap: 16px; }
#link, .rate { margin-left: auto; }
.stale #services, .stale #events { opacity: .45; }
.card { gap: 12px; padding: 16px; border: 1px solid var(--line); border-radius: 10px; background: var(--card); }
.service h2, .rate { font-size: 18px; }
.muted { color: var(--muted); font-size: 13px; }

.good { --tone: var(--good); }
.warn { --tone: var(--warn); }
.bad, .error { --tone: var(--bad); }
.idle, .info, .debug { --tone: var(--muted); }
.pill, .alert { color: var(--tone); background: color-mix(in srgb, var(--tone) 12%, transparent); }
.pill { padding: 2px 10px; border-radius: 99px; font-size: 12.5px; font-weight: 600; white-space: nowrap; }
.pill.bad { color: var(--card); background: var(--tone); }
.alert { padding: 10px 14px; border-left: 3px solid; border-radius: 6px; white-space: pre-wrap; }

.lane-0 { --lane: var(--lane-0); }
.lane-1 { --lane: var(--lane-1); }
.lane-2 { --lane: var(--lane-2); }
.lane-3 { --lane: var(--lane-3); }
.lane-4 { --lane: var(--lane-4); }
.lane-gone { --lane: var(--muted); }
svg { display: block; width: 100%; border-radius: 4px; background: var(--track); }
rect { fill: var(--lane); shape-rendering: crispEdges; }
.history { height: 56px; }
.bar { height: 10px; }
figcaption { display: flex; justify-content: space-between; margin-top: 2px; }
figcaption.muted { font-size: 11.5px; }

table { width: 100%; border-collapse: collapse; table-layout: fixed; }
th, td { padding: 5px 8px; text-align: left; }
thead th { padding-top: 0; color: var(--muted); font-size: 12px; font-weight: 400; }
caption { caption-side: bottom; padding: 8px 8px 0; text-align: right; }
thead .zone { width: 10%; }
thead .name { width: 24%; }
thead .health { width: 15%; }
thead .gauge { width: 9%; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.share { font-weight: 600; }
.failing { color: var(--bad); font-weight: 600; }
.lane { background: color-mix(in srgb, var(--lane) 14%, transparent); }
.lane th { box-shadow: inset 4px 0 var(--lane); padding-left: 14px; font-weight: 400; }
.lane .share { font-size: 16px; }
.instance td:not(:first-child), .opens-zone td { border-top: 1px solid var(--line); }
.instance:has(.bad) td:not(:first-child) { background: color-mix(in srgb, var(--bad) 7%, transparent); }
.details { display: block; }
@media (max-width: 760px) {
  body { padding: 12px 8px; }
  .card { padding: 12px 8px; }
  table, caption, thead, tbody { display: block; }
  caption { text-align: left; }
  tr { display: grid; grid-template-columns: repeat(4, auto); align-items: baseline; }
  thead, .bar-cell, .instance td:empty, .lane td:empty { display: none; }
  th, td { padding: 2px 6px; }
  .instance { border-top: 1px solid var(--line); padding: 4px 0; }
  tbody .instance td:nth-child(n) { border-top: 0; }
  .instance td:nth-child(-n + 2), .lane th, .more td { grid-column: 1 / -1; }
  .instance td:nth-child(3), .lane td:nth-child(3) { grid-column: span 3; }
  .instance:has(.bad) { background: color-mix(in srgb, var(--bad) 7%, transparent); }
  tbody .instance:has(.bad) td:nth-child(n) { background: none; }
  .number { text-align: left; }
  [data-label]::before { content: attr(data-label) ' '; color: var(--muted); font-size: 11.5px; font-weight: 400; }
}

form { display: grid; grid-template-columns: auto 1fr auto; gap: 8px; align-items: center; }
input, textarea, select, button {
  min-width: 0; padding: 6px 8px; border: 1px solid var(--line); border-radius: 6px;
  background: var(--page); color: inherit; font: inherit;
}
input, form span { grid-column: span 2; }
textarea { grid-column: span 3; resize: vertical; }
button { padding-inline: 14px; border: 0; background: var(--text); color: var(--card); font-weight: 600; cursor: pointer; }
ol, ul { list-style: none; }
.stages li { padding: 3px 0 3px 12px; border-left: 3px solid var(--line); }
.stages .narrows { border-color: var(--text); }
.stages span { float: right; }
.stages p { color: var(--muted); font-size: 12.5px; }
.verdict { padding: 10px 14px; border-radius: 6px; background: var(--track); }
.trouble ul { display: grid; gap: 6px; }
.trouble li { padding-left: 10px; border-left: 3px solid var(--tone); }
.trouble b { color: var(--tone); }
details.card { display: block; }
summary { font-size: 15px; font-weight: 600; cursor: pointer; }
#options { margin-top: 8px; font-size: 12.5px; }
#events li { display: grid; grid-template-columns: 72px 1fr; gap: 6px; padding: 3px 0; font-size: 13px; }
#events .warn, #events .error { color: var(--tone); }
`

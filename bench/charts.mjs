// Draws the charts of docs/benchmarks.md. Usage: npm run bench:all | tee results.txt; node bench/charts.mjs results.txt
import { readFileSync, writeFileSync } from 'node:fs'

/** By file name: the start of a table's title. */
const CHARTS = {
  pick: 'One pick through',
  fetch: 'fetch, small JSON reply',
  gateway: 'Proxying a small reply',
  slow: 'One of ten takes 200 ms, not 10, 1200 calls: calls that land',
  hung: 'One of three hangs, 1200 calls: calls that wait',
  overload: 'Calls answered within 1 s',
}

const [WIDTH, LABELS, BARS, ROW, TOP] = [780, 240, 350, 26, 40]
const ROW_TEXT = /^ {2}(\S.*?) {2,}([\d,.]+) {2}\(([\d,.]+) to ([\d,.]+)\)$/gm
const toNumber = (text) => Number(text.replaceAll(',', ''))

function draw(table) {
  const rows = [...table.matchAll(ROW_TEXT)]
  const scale = BARS / Math.max(...rows.map((row) => toNumber(row[4])))
  const bars = rows.map(([, name, median, low, high], index) => {
    const y = TOP + index * ROW
    const [end, from, to] = [median, low, high].map((figure) => (LABELS + toNumber(figure) * scale).toFixed(1))
    const colour = /evenkeel|lb\./.test(name) ? '#2f6fde' : '#9aa4b2'
    return `<text x="${LABELS - 8}" y="${y + 13}" text-anchor="end">${name}</text>
<path d="M${LABELS} ${y}H${end}v18H${LABELS}z" fill="${colour}"/><path d="M${from} ${y + 9}H${to}" stroke="#1c2430"/>
<text x="${Number(to) + 8}" y="${y + 13}">${median} <tspan fill="#5b6675">(${low} to ${high})</tspan></text>`
  })
  return frame(table, TOP + rows.length * ROW + 6, bars)
}

function frame(table, height, parts) {
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13" fill="#1c2430">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="22" font-weight="bold">${table.split('\n')[0]}</text>
${parts.join('\n')}
</svg>
`
}

/** For a table whose rows read "<contender> at <offered load>". */
function drawCurves(table) {
  const rows = [...table.matchAll(/^ {2}(\S.*) at (\d+) +([\d,.]+)$/gm)]
  const x = (load) => (60 + (load / 1200) * 460).toFixed(1)
  const y = (rate) => (270 - (rate / 450) * 230).toFixed(1)
  const colours = ['#2f6fde', '#c2410c', '#1c2430', '#159c9c', '#9a5bd0']
  const curves = [...new Set(rows.map(([, name]) => name))].map((name, index) => {
    const points = rows.filter((row) => row[1] === name).map(([, , load, rate]) => [x(load), y(toNumber(rate))])
    const dots = points.map(([cx, cy]) => `<circle cx="${cx}" cy="${cy}" r="3"/>`).join('')
    return `<g fill="${colours[index]}"><path d="M${points.join('L')}" fill="none" stroke="${colours[index]}" stroke-width="2"/>${dots}<text x="550" y="${64 + index * 22}">${name}</text></g>`
  })
  const levels = [0, 100, 200, 300, 400].map(
    (rate) =>
      `<path d="M60 ${y(rate)}H520" stroke="#e1e6ed"/><text x="52" y="${y(rate)}" dy="4" text-anchor="end">${rate}</text>`,
  )
  const loads = [0, 400, 800, 1200].map((load) => `<text x="${x(load)}" y="290" text-anchor="middle">${load}</text>`)
  return frame(table, 302, [...levels, ...loads, ...curves])
}

const tables = readFileSync(process.argv[2], 'utf8').split('\n\n')
for (const [name, title] of Object.entries(CHARTS)) {
  const table = tables.find((each) => each.startsWith(title))
  if (!table) console.log(`The results have no table "${title}", so its chart stays as it is.`)
  else
    writeFileSync(
      new URL(`../docs/images/bench-${name}.svg`, import.meta.url),
      (name === 'overload' ? drawCurves : draw)(table),
    )
}

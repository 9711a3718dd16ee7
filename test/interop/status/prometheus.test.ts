// The dashboard and the alert rules of examples/monitoring, on a real Prometheus.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { throwError } from 'rxjs'
import { expect, it, onTestFinished } from 'vitest'
import { parse } from 'yaml'
import { staticDiscovery } from '../../../src/index.js'
import { prometheusMetrics } from '../../../src/observe/prometheus/index.js'
import { balancer, fetchText } from '../../support/balancer.js'
import { ROOT } from '../../support/docs.js'
import { backend } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { run, unpackedDebianPackage } from '../support/install.mjs'
import { answers, freePort, scratchFolder, startServer } from '../support/server.mjs'

const RULES = join(ROOT, 'examples/monitoring/alerts.yml')
const rules = readFileSync(RULES, 'utf8')
const dashboard = JSON.parse(readFileSync(join(ROOT, 'examples/monitoring/dashboard.json'), 'utf8'))
const program = async (name) => join(await unpackedDebianPackage('prometheus'), 'usr/bin', name)

/** It scrapes five times a second, and has the rules with their minutes cut to seconds. */
async function startPrometheus(target) {
  const [folder, port] = [scratchFolder('prometheus'), await freePort()]
  const config = {
    global: { scrape_interval: '200ms', scrape_timeout: '200ms', evaluation_interval: '200ms' },
    rule_files: ['alerts.yml'],
    scrape_configs: [{ job_name: 'shop', static_configs: [{ targets: [`127.0.0.1:${target.port}`] }] }],
  }
  writeFileSync(join(folder, 'prometheus.yml'), JSON.stringify(config))
  writeFileSync(join(folder, 'alerts.yml'), rules.replace(/\[\d+m\]/g, '[20s]').replace(/for: \d+m/g, 'for: 1s'))
  const url = `http://127.0.0.1:${port}`
  const args = ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=127.0.0.1:${port}`]
  const server = await startServer({
    command: await program('prometheus'),
    args,
    cwd: folder,
    ready: answers(`${url}/-/ready`),
  })
  onTestFinished(() => server.stop())
  return async (query) =>
    (await (await fetch(`${url}/api/v1/query?${new URLSearchParams({ query })}`)).json()).data.result
}

it('has rules that promtool accepts', async () => {
  expect(await run(await program('promtool'), ['check', 'rules', RULES])).toContain('SUCCESS: 7 rules found')
}, 600_000)

it('fires each alert in its fault and not before, and has data for each query of the dashboard', async () => {
  const [good, doomed] = [await backend('good'), await backend('doomed')]
  const [failing, canary, slow] = [await backend('failing'), await backend('canary'), await backend('slow')]
  const listed = staticDiscovery({
    failing: [failing.url],
    emptied: [good.url],
    crowded: [slow.url],
    limping: [good.url, doomed.url],
    released: [good.url, canary.with({ version: 'v2' })],
  })
  const discovery = {
    watch: (name) => (name === 'unlisted' ? throwError(() => new Error('down')) : listed.watch(name)),
  }
  const services = {
    failing: { circuitBreaker: false },
    crowded: { bulkhead: { maxConcurrent: 1, maxQueue: 0 } },
    released: { circuitBreaker: false, canary: { rules: [{ percent: 2, to: { version: 'v2' }, guard: true }] } },
  }
  const lb = balancer({ discovery, services })
  const query = await startPrometheus(await backend('metrics', prometheusMetrics(lb).handler))
  const firing = async () =>
    (await query('ALERTS{alertstate="firing"}')).map(({ metric }) =>
      [metric.alertname, metric.serviceId].join(' ').trim(),
    )

  let running = true
  const keepCalling = async (name) => {
    while (running) {
      await fetchText(lb, `http://${name}/`).catch(() => {})
      await new Promise((resolve) => setTimeout(resolve, name === 'released' ? 1 : 20))
    }
  }
  const callers = ['failing', 'emptied', 'crowded', 'limping', 'released'].map(keepCalling)
  onTestFinished(() => {
    running = false
    return Promise.all([lb.close({ grace: 0 }), ...callers]).then(() => {})
  })
  await eventually(async () => expect(await query('count_over_time(evenkeel_instances[1m]) > 15')).toHaveLength(5))
  expect(await query('ALERTS')).toEqual([])

  failing.handler = canary.handler = (_, response) => response.writeHead(500).end()
  slow.handler = (_, response) => setTimeout(() => response.end(), 200)
  listed.set('emptied', [])
  await doomed.stop()
  callers.push(keepCalling('crowded'), keepCalling('unlisted'))
  expect(() => lb.update({ zome: 'a' })).toThrow()
  const expected = [
    'EvenkeelCallsFailing failing',
    'EvenkeelNoInstances emptied',
    'EvenkeelOverloaded crowded',
    'EvenkeelInstanceOut limping',
    'EvenkeelDiscoveryDown unlisted',
    'EvenkeelCanaryWithdrawn released',
    'EvenkeelOptionsRefused',
  ]
  expect(expected.map((alert) => alert.split(' ')[0])).toEqual(parse(rules).groups[0].rules.map(({ alert }) => alert))
  const seen = new Set()
  await eventually(async () => {
    for (const alert of await firing()) seen.add(alert)
    expect([...seen]).toEqual(expect.arrayContaining(expected))
  }, 90_000)
  // Those whose calls fail say so too. The one with a good instance left must not.
  const alsoFailing = ['emptied', 'crowded', 'unlisted'].map((name) => `EvenkeelCallsFailing ${name}`)
  expect([...seen].filter((alert) => ![...expected, ...alsoFailing].includes(alert))).toEqual([])

  for (const { expr } of dashboard.panels.flatMap(({ targets }) => targets)) {
    const values = await query(expr.replaceAll('$service', '.*').replaceAll('$__rate_interval', '2m'))
    expect(
      values.filter(({ value }) => Number.isFinite(Number(value[1]))),
      expr,
    ).not.toEqual([])
  }
}, 600_000)

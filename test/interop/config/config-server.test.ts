import { mkdirSync, renameSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { afterAll, beforeAll, expect, it } from 'vitest'
import { configServerSource, loadConfig } from '../../../src/config/index.js'
import { canaryFiles, follow, rollOut } from '../../config/rollout.js'
import { balancer, balancerFor } from '../../support/balancer.js'
import { mavenFixture } from '../support/install.mjs'
import { scratchFolder, startSpring } from '../support/server.mjs'

const folder = scratchFolder('config-repository')
let server

beforeAll(async () => {
  const target = await mavenFixture(new URL('config-server', import.meta.url))
  const properties = {
    'spring.profiles.active': 'native',
    'spring.cloud.config.server.native.search-locations': `file:${folder}/`,
  }
  server = await startSpring(join(target, 'config-server.jar'), properties, { readyPath: '/ready/default' })
})
afterAll(() => server?.stop())

function publish(name, text) {
  const path = join(folder, name)
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(`${path}.new`, text)
  renameSync(`${path}.new`, path)
  return path
}

const sourceOf = (application, options = {}) =>
  configServerSource({ url: server.url, application, interval: 100, env: {}, ...options })

/** The first version that a source gives. */
const first = (source) =>
  new Promise((resolve, reject) => {
    const next = (version) => {
      subscription.unsubscribe()
      resolve(version)
    }
    const subscription = source.watch({ discovery: {} }).subscribe({ next, error: reject })
  })

it('takes a canary from 5% to 100% under load, with a broken edit in between', async () => {
  const fileAt = await canaryFiles()
  const lb = balancer(await loadConfig(publish('shop.yml', fileAt(5))))
  lb.follow(sourceOf('shop'))
  await rollOut(lb, fileAt, (text) => publish('shop.yml', text))
})

it.each([[['dev']], [['prod']], [['prod', 'eu']], [['eu', 'prod']]])(
  'gives the same options as loadConfig does from the same files, for the profiles %j',
  async (profiles) => {
    const path = publish(
      'both.yml',
      `
site: base
spring.cloud:
  loadbalancer:
    zone: \${SITE:\${site}}
    retry: { retryable-status-codes: [500, 501], max-retries-on-next-service-instance: 2 }
  gateway.globalcors.cors-configurations:
    '[/a.b/**]': { allowedOrigins: ['*'] }
evenkeel.services:
  '[a.b]': { canary.rules: [{ when.headers.gray: true, to.version: '1.10' }], retry.paths: [] }
---
spring.config.activate.on-profile: prod & !dev
site: prod
spring.cloud.loadbalancer.retry.retryableStatusCodes: [502]
`,
    )
    publish('both-eu.properties', 'site=Z\\u00fcrich\nspring.cloud.loadbalancer.retry.retryable-status-codes=503,504')
    const { discovery, ...fromFiles } = await loadConfig(path, { profiles, env: {} })
    expect(await first(sourceOf('both', { profiles }))).toEqual(fromFiles)
  },
)

it('reads a label with a slash in it', async () => {
  publish('labelled.yml', 'zone: main')
  publish('release/2/labelled.yml', 'zone: second')
  expect(await first(sourceOf('labelled', { label: 'release/2' }))).toEqual({ zone: 'second' })
})

it('keeps its options while the server has nothing, or a file that it cannot parse', async () => {
  const seen = follow(balancerFor([]), sourceOf('late'))
  await seen.refuses('config-server:late/default: is empty')
  publish('late.yml', 'zone: a')
  await seen.takes('a')
  publish('late.yml', 'zone: "hunter2')
  await seen.refuses('status 500')
  publish('late.yml', 'zone: b')
  await seen.takes('b')
  expect(seen.refusals.join()).not.toContain('hunter2')
})

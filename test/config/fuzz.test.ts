import fc from 'fast-check'
import { expect, it } from 'vitest'
import { stringify } from 'yaml'
import { interpret } from '../../src/config/binding/interpret.js'
import { parse } from '../../src/config/formats/parse.js'
import { toOptions } from '../../src/config/load.js'
import { ConfigFileError } from '../../src/config/problems.js'
import { matchesProfiles } from '../../src/config/profiles/profile-expression.js'
import { activeLayers, activeProfiles } from '../../src/config/profiles/profiles.js'
import { createLoadBalancer } from '../../src/index.js'

const RUNS = { seed: 6, numRuns: Number(process.env.FUZZ_RUNS ?? 500) }
const ORIGIN = { name: 'f', local: true, read: async () => undefined }

async function load(text, format) {
  const layers = parse(text, format, 'f')
  return interpret(activeLayers(layers, activeProfiles(layers, undefined, {}), {}), ORIGIN, { env: {} })
}

/** Whatever the text, it is either refused with a place or taken by the balancer. */
async function refusedOrUsable(text, format) {
  const configuration = await load(text, format).catch(
    (error) => expect(error).toBeInstanceOf(ConfigFileError) && undefined,
  )
  if (configuration) await createLoadBalancer(await toOptions(configuration, { onUnsupported() {} })).close()
}

const soup = (pieces) => fc.array(fc.constantFrom(...pieces), { maxLength: 30, size: 'max' }).map((all) => all.join(''))
const words = (text) => text.split(/\s+/)

it.each(['yaml', 'properties'])('survives any %s syntax', (format) => {
  const syntax = words('zone gateway a 0 . : = - ? , [ ] { } ${ &a *a << ! @ # | > " \' \\ \\u --- % é')
  const text = soup([...syntax, ': ', '- ', ' ', '  ', '\t', '\n', '\n', '\r'])
  return fc.assert(
    fc.asyncProperty(text, (each) => refusedOrUsable(each, format)),
    RUNS,
  )
})

it('survives any shape under the keys that it knows', () => {
  const prefix = fc.constantFrom(
    ...words(`defaults services.a discovery discovery.static.a discovery.consul clients.a evenkeel evenkeel.defaults spring
      spring.cloud.loadbalancer spring.cloud.loadbalancer.clients.a spring.cloud.loadbalancer.clients[a.b] spring.profiles
      spring.cloud.discovery.client.simple.instances spring.cloud.consul spring.cloud.nacos eureka.client eureka
      spring.cloud.gateway feign.client.config.a feign spring.config.activate.on-profile`),
  )
  const steps = words(`[0] [1] .a .A [a]]b] .retry .enabled .tls .ca .url .uri .metadata .configurations .hint .default
    .health-check .path .discovery .host .suppliers .chain .strategy .snapshot .file .headers .active .group .routes
    .default-request-headers .service-url.defaultZone .fallback .zone .__proto__`)
  const value = fc.constantFrom('', ...words('true false 1 -1 a a,b ${a} ${a:} @a@ health-check subset http://a:1'))
  const key = fc.array(fc.constantFrom(...steps), { maxLength: 3 })
  const line = fc.tuple(prefix, key, value).map(([start, rest, text]) => `${start}${rest.join('')}=${text}`)
  const text = fc.array(line, { minLength: 1, maxLength: 3 }).map((lines) => lines.join('\n'))
  return fc.assert(
    fc.asyncProperty(text, (each) => refusedOrUsable(each, 'properties')),
    RUNS,
  )
})

it('reads back any metadata from each format', () => {
  const text = fc.string({ unit: 'binary' }).filter((each) => !/\$\{|^@.*@$|\ufffd/.test(each))
  const metadata = fc.dictionary(fc.stringMatching(/^[a-z]{1,3}(\.[a-z]{1,3})?$/), text, { minKeys: 1 })
  const escaped = (value) =>
    value.replace(/[^a-z]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
  const property = fc.asyncProperty(metadata, async (given) => {
    const discovery = { static: { a: [{ url: 'a:1', metadata: given }] } }
    const lines = Object.entries(given).map(([key, value]) => `discovery.static.a[0].metadata.${key}=${escaped(value)}`)
    const files = {
      json: JSON.stringify({ discovery }, null, '\t'),
      yaml: stringify({ discovery }),
      properties: ['discovery.static.a[0].url=a:1', ...lines].join('\n'),
    }
    for (const [format, file] of Object.entries(files)) expect((await load(file, format)).discovery).toEqual(discovery)
  })
  return fc.assert(property, { ...RUNS, numRuns: RUNS.numRuns / 5 })
})

it('evaluates any profile expression as boolean logic does, and survives any other text', () => {
  const { expression } = fc.letrec((tie) => ({
    expression: fc.oneof(
      { maxDepth: 5 },
      fc.boolean().map((value) => [value ? 'on' : 'off', value]),
      tie('expression').map(([text, value]) => [`!${text}`, !value]),
      fc.tuple(tie('expression'), tie('expression')).map(([[a, x], [b, y]]) => [`(${a} & ${b})`, x && y]),
      fc.tuple(tie('expression'), tie('expression')).map(([[a, x], [b, y]]) => [`(${a}|${b})`, x || y]),
    ),
  }))
  fc.assert(
    fc.property(expression, ([text, value]) => matchesProfiles(text, ['on']) === value),
    RUNS,
  )
  for (const text of ['', 'a b', 'a &', '(a', 'a)', '& a', '()', '!'.repeat(100_000)]) {
    expect(matchesProfiles(text, [])).toBeUndefined()
  }
})

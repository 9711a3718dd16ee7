import { appendFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { describe, expect, it, vi } from 'vitest'
import { fileSource, loadConfig } from '../../src/config/index.js'
import { systemClock } from '../../src/support/time/clock.js'
import { balancer, balancerFor, fetchText, named, reached, tally } from '../support/balancer.js'
import { certificateAuthority } from '../support/certificates.mjs'
import { backend, backends } from '../support/servers.js'
import { eventually } from '../support/wait.js'
import { canaryFiles, follow, rollOut } from './rollout.js'
import { folderWith } from './support.js'

const QUICK = { interval: 10, env: {} }

async function following(path, options = {}) {
  const loaded = await loadConfig(path, options)
  const lb = balancer(loaded)
  const seen = follow(lb, fileSource(path, { ...QUICK, ...options }))
  await eventually(() => expect(seen.zones).toHaveLength(1))
  return { lb, seen, discovery: loaded.discovery }
}

/** Replaces a file in one step, as most editors do. */
function save(path, text) {
  writeFileSync(`${path}.swp`, text)
  renameSync(`${path}.swp`, path)
}

it('takes a canary from 5% to 100% under load, with a broken edit in between', async () => {
  const fileAt = await canaryFiles()
  const path = folderWith({ 'app.yml': fileAt(5) })('app.yml')
  const { lb } = await following(path)
  await rollOut(lb, fileAt, (text) => writeFileSync(path, text))
})

describe('a watched file', () => {
  it('is followed through renames, and while it is missing or empty the last version stays', async () => {
    const path = folderWith({ 'app.yml': 'zone: a' })('app.yml')
    const { seen } = await following(path)
    save(path, 'zone: b')
    await seen.takes('b')
    rmSync(path)
    await seen.refuses('does not exist')
    save(path, '# soon\n')
    await seen.refuses('is empty')
    save(path, 'zone: c')
    await seen.takes('c')
    expect(seen.zones).toEqual(['a', 'b', 'c'])
    expect(seen.refusals).toHaveLength(2)
  })

  it("is followed through a ConfigMap's swap of links", async () => {
    const path = folderWith({ '..1/app.yml': 'zone: a', '..2/app.yml': 'zone: b', '..3/app.yml': 'zone: c' })
    symlinkSync('..1', path('..data'))
    symlinkSync('..data/app.yml', path('app.yml'))
    const { seen } = await following(path('app.yml'))
    for (const [version, zone] of [
      [2, 'b'],
      [3, 'c'],
    ]) {
      symlinkSync(`..${version}`, path('..data_tmp'))
      renameSync(path('..data_tmp'), path('..data'))
      rmSync(path(`..${version - 1}`), { recursive: true })
      await seen.takes(zone)
    }
  })

  it('is not taken half-written, even where the half is valid, and is taken shorter once it holds still', async () => {
    const rest = 'defaults.hedge: true\n'
    const path = folderWith({ 'app.yml': `zone: a\n${rest}` })('app.yml')
    const pauses = []
    const background = (delay, callback) => {
      if (delay > 20) return systemClock.background(delay, callback)
      pauses.push(callback)
      return { cancel() {} }
    }
    const looks = async (count) => {
      for (let look = 0; look <= count; look++) {
        await eventually(() => expect(pauses).toHaveLength(1))
        if (look < count) pauses.pop()()
      }
    }
    const seen = follow(balancerFor([], {}, { clock: { ...systemClock, background } }), fileSource(path, QUICK))
    await looks(3)
    writeFileSync(path, 'zone: b\n')
    await looks(6)
    appendFileSync(path, rest)
    await looks(1)
    expect(seen.zones).toEqual(['a'])
    await looks(1)
    await seen.takes('b')

    writeFileSync(path, 'zone: c\n')
    await looks(7)
    await seen.takes('c')
    expect(seen.refusals).toEqual([])
  })

  it("notices a profile's file that appears, and a certificate that is replaced", async () => {
    const [right, wrong] = [certificateAuthority(), certificateAuthority()]
    const { url } = await backend('secure', undefined, { tls: right.issue('127.0.0.1') })
    const path = folderWith({
      'app.yml': `discovery.static.orders: [${url}]\ndefaults.tls.ca: ca.pem`,
      'ca.pem': wrong.ca,
    })
    const { lb, seen } = await following(path('app.yml'), { profiles: ['eu'] })
    await expect(fetchText(lb)).rejects.toThrow()
    save(path('ca.pem'), right.ca)
    await eventually(async () => expect(await fetchText(lb)).toBe('secure'))
    save(path('app-eu.properties'), 'zone=eu')
    await seen.takes('eu')
  })

  it('leaves the discovery and the hooks of the code alone', async () => {
    const path = folderWith({ 'app.yml': 'zone: b' })('app.yml')
    const onChosen = vi.fn()
    const lb = balancerFor([named('a', { zone: 'a' }), named('b', { zone: 'b' })], { hooks: { onChosen } })
    await follow(lb, fileSource(path, QUICK)).takes('b')
    expect(await lb.execute('orders', ({ instanceId }) => instanceId)).toBe('b')
    expect(onChosen).toHaveBeenCalledOnce()
  })

  it('reports a key that is not honoured once, and not again with each version', async () => {
    const text = (zone) => `spring.cloud.loadbalancer: { zone: ${zone}, cache.ttl: 1s }\n`
    const path = folderWith({ 'app.yml': text('a') })('app.yml')
    const onUnsupported = vi.fn()
    const { seen } = await following(path, { onUnsupported })
    save(path, `${text('b')}feign.okhttp.enabled: true`)
    await seen.takes('b')
    expect(onUnsupported.mock.calls.map(([keys]) => keys.map(({ key }) => key))).toEqual([
      ['spring.cloud.loadbalancer.cache.ttl'],
      ['feign.okhttp.enabled'],
    ])
  })

  it('is left alone once the following is stopped', async () => {
    const path = folderWith({ 'app.yml': 'zone: a' })('app.yml')
    const [stopped, witness] = [await following(path), await following(path)]
    stopped.seen.stop()
    for (const zone of ['b', 'c']) {
      save(path, `zone: ${zone}`)
      await witness.seen.takes(zone)
    }
    expect(stopped.seen.zones).toEqual(['a'])
  })
})

describe('a change of discovery', () => {
  it('keeps the statistics and the connections of the static instances that stay', async () => {
    const [a, b] = await backends('a', 'b')
    const path = folderWith({ 'app.yml': `discovery.static.orders: [${a.url}]` })('app.yml')
    const { lb, seen } = await following(path)
    await tally(5, () => fetchText(lb))
    const connections = await a.openConnections()
    save(path, `zone: next\ndiscovery.static.orders: [${a.url}, ${b.url}]`)
    await seen.takes('next')
    expect(lb.snapshot().services[0].instances.map(({ attempts }) => attempts)).toEqual([5, 0])
    expect(await reached(lb)).toHaveLength(2)
    expect(await a.openConnections()).toBe(connections)
  })

  it("keeps a registry's client, and what is registered through it, until its own settings change", async () => {
    const eureka = await backend('fake Eureka', ({ method }, response) =>
      response.writeHead({ GET: 404, POST: 204 }[method] ?? 200).end(),
    )
    const farewells = () => eureka.requests.filter(({ method }) => method === 'DELETE').length
    const text = (zone, interval, port, strategy = 'random') =>
      `zone: ${zone}\ndefaults.strategy: ${strategy}\ndiscovery: { static.orders: [127.0.0.1:${port}], eureka: { url: ${eureka.url}, interval: ${interval} } }`
    const path = folderWith({ 'app.yml': text('a', '1m', 1) })('app.yml')
    const { lb, seen, discovery } = await following(path, { strategies: { broken: () => ({}) } })
    await discovery.register({ serviceId: 'shop', host: '127.0.0.1', port: 80 })
    await lb.choose('orders')

    // The balancer itself refuses this one, after its clients have been made.
    save(path, text('x', '2m', 1, 'broken'))
    await seen.refuses('choose')
    for (const [zone, port] of [
      ['b', 1],
      ['c', 2],
    ]) {
      save(path, text(zone, '1m', port))
      await seen.takes(zone)
      expect(await reached(lb)).toEqual([`127.0.0.1:${port}`])
    }
    await discovery.register({ serviceId: 'admin', host: '127.0.0.1', port: 81 })
    expect(farewells()).toBe(0)

    save(path, text('d', '2m', 2))
    await eventually(() => expect(farewells()).toBe(2))
    await discovery.register({ serviceId: 'shop', host: '127.0.0.1', port: 80 })
    await lb.close()
    expect(farewells()).toBe(3)
  })
})

import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import fc from 'fast-check'
import { NEVER, throwError } from 'rxjs'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { formatSnapshot, parseSnapshot } from '../../src/discovery/snapshot/format.js'
import { EvenkeelError, snapshotDiscovery, staticDiscovery } from '../../src/index.js'
import { startFakeConsul } from '../registries/consul/fake-agent.mjs'
import { closedAfterTest, watching } from '../registries/registration/watching.js'
import { balancer, fetchText } from '../support/balancer.js'
import { testDocs } from '../support/docs.js'
import { backend } from '../support/servers.js'
import { virtualClock } from '../support/virtual-clock.mjs'
import { eventually } from '../support/wait.js'

/** Written by the first release. It must never be edited: every later one has to read it. */
const VERSION_1 = readFileSync(new URL('snapshot-v1.json', import.meta.url), 'utf8')
const SAVED_AT = Date.parse('2026-12-01T08:30:00Z')
const HOUR = 3_600_000

const failing = (error = new Error('the registry is down')) => ({
  watch: () => throwError(() => error),
  services: () => Promise.reject(error),
})

function fileHolding(content = undefined) {
  const folder = mkdtempSync(join(tmpdir(), 'evenkeel-snapshot-'))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  const file = join(folder, 'registry.json')
  if (content !== undefined) writeFileSync(file, content)
  return file
}

function setDate(now) {
  vi.setSystemTime(now)
  onTestFinished(() => void vi.useRealTimers())
}

const over = (source, file, options = {}) => closedAfterTest(snapshotDiscovery(source, { file, ...options }))
const savedIn = (file) => parseSnapshot(readFileSync(file))

describe('the format', () => {
  const utf16 = Buffer.from(`\ufeff${VERSION_1}`, 'utf16le')

  it.each([
    ['as it was written', Buffer.from(VERSION_1)],
    ['with a byte-order mark and CRLF', Buffer.from(`\ufeff${VERSION_1.replaceAll('\n', '\r\n')}`)],
    ['in UTF-16', utf16],
    ['in big-endian UTF-16', Buffer.from(utf16).swap16()],
    ['in UTF-16 without a mark', utf16.subarray(2)],
    ['with the name in capitals', Buffer.from(VERSION_1.replace('"orders"', '"ORDERS"'))],
  ])('reads version 1 %s', (_how, bytes) => {
    expect(parseSnapshot(bytes).get('orders')).toMatchObject({
      confirmedAt: SAVED_AT,
      instances: [
        {
          instanceId: 'node-1/orders-1',
          host: '127.0.1.1',
          port: 8443,
          secure: true,
          weight: 2.5,
          metadata: { zone: 'Zürich' },
        },
        { instanceId: 'node-2/orders-2', host: '::1', port: 8080, secure: false, weight: 0, metadata: {} },
      ],
    })
  })

  it('writes version 1', () => {
    expect(JSON.parse(formatSnapshot(parseSnapshot(Buffer.from(VERSION_1))))).toEqual(JSON.parse(VERSION_1))
  })

  it('meets any damage with lists that can be saved again, or with an error of its own', () => {
    const property = fc.property(fc.nat(VERSION_1.length), fc.nat(30), fc.json({ maxDepth: 1 }), (at, lost, added) => {
      try {
        formatSnapshot(parseSnapshot(Buffer.from(VERSION_1.slice(0, at) + added + VERSION_1.slice(at + lost))))
      } catch (error) {
        expect(error.message).toMatch(/^(it |its |the service |Invalid instance )/)
      }
    })
    fc.assert(property, { seed: 4, numRuns: 3000 })
  })
})

describe('starting while the registry is down', () => {
  it('calls the instances that an earlier process saw, and shows how old the list is', async () => {
    const [file, { url }] = [fileHolding(), await backend('a')]
    setDate(SAVED_AT)
    const earlier = balancer({ discovery: over(staticDiscovery({ Orders: [url] }), file) })
    await fetchText(earlier)
    await earlier.close()

    setDate(SAVED_AT + HOUR)
    const discovery = over(failing(), file)
    const lb = balancer({ discovery, clock: virtualClock() })
    expect(await fetchText(lb)).toBe('a')
    expect(lb.snapshot().services).toMatchObject([{ listAge: HOUR, discoveryError: 'the registry is down' }])
    expect(await discovery.services()).toEqual(['orders'])
    await expect(lb.choose('billing')).rejects.toMatchObject({ code: 'DISCOVERY_FAILED' })
  })

  it('goes over to the registry when it is back', async () => {
    setDate(SAVED_AT)
    const [source, clock] = [failing(), virtualClock()]
    const seen = watching(over(source, fileHolding(VERSION_1)), 'orders', { clock })
    await eventually(() => expect(seen.last).toHaveLength(2))
    source.watch = staticDiscovery({ orders: ['127.0.0.1:9001'] }).watch
    await clock.advance(5000)
    await seen.ports(9001)
  })

  async function backButEmpty(options = {}) {
    setDate(SAVED_AT)
    const [source, clock, file, registry] = [failing(), virtualClock(), fileHolding(VERSION_1), staticDiscovery()]
    const discovery = over(source, file, options)
    const seen = watching(discovery, 'orders', { clock })
    await eventually(() => expect(seen.last).toHaveLength(2))
    source.watch = registry.watch
    await clock.advance(5000)
    const isSaved = () => discovery.close().then(() => savedIn(file).has('orders'))
    return { seen, clock, registry, isSaved }
  }

  it('keeps the list, in use and in the file, for recoveryGrace after the registry comes back empty', async () => {
    const { seen, clock, isSaved } = await backButEmpty()
    await clock.advance(24_000)
    expect(seen.last).toHaveLength(2)
    expect(seen.failure.message).toContain('no instance has registered again')
    expect(await isSaved()).toBe(true)
    await clock.advance(6000)
    expect(seen.last).toEqual([])
    expect(await isSaved()).toBe(false)
  })

  it('ends that grace at the first instance, and has none if it is 0', async () => {
    const { seen, clock, registry } = await backButEmpty()
    registry.set('orders', ['127.0.0.1:9001'])
    await clock.advance(60_000)
    await seen.ports(9001)
    registry.set('orders', [])
    expect(seen.last).toEqual([])
    expect((await backButEmpty({ recoveryGrace: 0 })).seen.last).toEqual([])
  })

  it('goes on, and warns once, when credentials are refused after the file has answered', async () => {
    setDate(SAVED_AT)
    const [source, clock] = [failing(), virtualClock()]
    const seen = watching(over(source, fileHolding(VERSION_1)), 'orders', { clock })
    await eventually(() => expect(seen.last).toHaveLength(2))
    source.watch = failing(new EvenkeelError('REGISTRY_UNAUTHORIZED', 'refused')).watch
    await clock.advance(20_000)
    expect(seen.last).toHaveLength(2)
    expect(seen.failure.code).toBe('REGISTRY_UNAUTHORIZED')
    expect(seen.logs).toEqual([expect.stringContaining('go on from the snapshot. refused')])
  })

  it('does not wait long for a registry that is silent', async () => {
    setDate(SAVED_AT)
    const clock = virtualClock()
    const seen = watching(over({ watch: () => NEVER }, fileHolding(VERSION_1)), 'orders', { clock })
    await clock.advance(1000)
    expect((await seen.failed()).message).toBe('no answer within 1s')
    expect(seen.last).toHaveLength(2)
  })

  it.each([
    ['a list older than maxAge', SAVED_AT + 25 * HOUR, new Error('down')],
    ['a wrong password', SAVED_AT, new EvenkeelError('REGISTRY_UNAUTHORIZED', 'refused')],
  ])('fails rather than go on with %s', async (_what, now, error) => {
    setDate(now)
    const discovery = over(failing(error), fileHolding(VERSION_1))
    const seen = watching(discovery, 'orders')
    expect(await seen.failed()).toBe(error)
    expect(seen.lists).toEqual([])
    await expect(discovery.services()).rejects.toBe(error)
  })

  it.each(['', VERSION_1.slice(0, 200), '{"name":"shop"}', VERSION_1.replace('8443', '"https"')])(
    'reports a corrupt file once, ignores it, and keeps it aside when it saves (%#)',
    async (content) => {
      const [file, source, clock] = [fileHolding(content), failing(), virtualClock()]
      const discovery = over(source, file)
      const seen = watching(discovery, 'orders', { clock })
      await seen.failed()
      await clock.advance(200)
      await eventually(() => expect(seen.errors).toHaveLength(2))
      expect(seen.logs).toEqual([expect.stringContaining(`ignored the snapshot ${file}: `)])

      source.watch = staticDiscovery({ orders: ['127.0.0.1:9001'] }).watch
      await clock.advance(5000)
      await discovery.close()
      expect(savedIn(file).get('orders').instances).toHaveLength(1)
      expect(readFileSync(`${file}.corrupt`, 'utf8')).toBe(content)
    },
  )
})

describe('saving', () => {
  async function save(file, services) {
    const discovery = over(staticDiscovery(services), file)
    const watches = Object.keys(services).map((name) => watching(discovery, name))
    await discovery.close()
    return watches[0].logs
  }

  it('keeps the services of other processes, and drops one that has no instances left', async () => {
    const file = fileHolding(VERSION_1)
    await save(file, { billing: ['127.0.0.1:9001'], unknown: [] })
    expect([...savedIn(file).keys()].sort()).toEqual(['billing', 'orders'])
    await save(file, { orders: [] })
    expect([...savedIn(file).keys()]).toEqual(['billing'])
  })

  it("makes the folder, keeps the file to its owner, and leaves a newer version's file alone", async () => {
    const nested = join(dirname(fileHolding()), 'a/b/registry.json')
    await save(nested, { orders: ['127.0.0.1:9001'] })
    expect(statSync(nested).mode & 0o777).toBe(0o600)

    const newer = VERSION_1.replace('"version": 1', '"version": 2')
    const file = fileHolding(newer)
    expect(await save(file, { orders: ['127.0.0.1:9001'] })).toEqual([expect.stringContaining('it has version 2')])
    expect(readFileSync(file, 'utf8')).toBe(newer)
  })

  it('only warns when the file cannot be written', async () => {
    const logs = await save(join(fileHolding('a file'), 'below.json'), { orders: ['127.0.0.1:9001'] })
    expect(logs).toEqual([expect.stringMatching(/could not save the snapshot .*ENOTDIR/)])
  })

  it('renews the time of a list that does not change once a minute, and not at each poll', async () => {
    const [file, clock, source] = [fileHolding(), virtualClock(), staticDiscovery({ orders: ['127.0.0.1:9001'] })]
    const discovery = over(source, file)
    const confirmedAt = () => discovery.close().then(() => savedIn(file).get('orders').confirmedAt)
    setDate(SAVED_AT)
    watching(discovery, 'orders', { clock })
    setDate(SAVED_AT + HOUR)
    source.set('orders', ['127.0.0.1:9001'])
    expect(await confirmedAt()).toBe(SAVED_AT)
    await clock.advance(60_000)
    expect(await confirmedAt()).toBe(SAVED_AT + HOUR)
  })

  it('never shows a reader half a file, with two writers at work', async () => {
    const [file, source] = [fileHolding(VERSION_1), staticDiscovery()]
    const writers = [over(source, file), over(source, file)]
    const listOf = (length) => Array.from({ length }, (_, index) => `127.0.0.1:${index + 1}`)
    source.set('orders', listOf(1))
    for (const writer of writers) watching(writer, 'orders')
    for (let length = 1000; length <= 1050; length++) {
      source.set('orders', listOf(length))
      expect(parseSnapshot(await readFile(file)).has('orders')).toBe(true)
    }
    await Promise.all(writers.map((writer) => writer.close()))
    expect(savedIn(file).get('orders').instances).toHaveLength(1050)
    expect(readdirSync(dirname(file))).toEqual(['registry.json'])
  })
})

testDocs('docs/outages.md', async () => {
  const agent = await startFakeConsul()
  onTestFinished(agent.stop)
  agent.register({ Name: 'orders', Port: (await backend('orders')).port })
  return { replace: { '127.0.0.1:8500': `127.0.0.1:${agent.port}` } }
})

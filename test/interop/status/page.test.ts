import express from 'express'
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest'
import { statusHandler } from '../../../src/observe/status/index.js'
import { balancerFor, fetchText, named, tally } from '../../support/balancer.js'
import { backend, backends } from '../../support/servers.js'
import { eventually } from '../../support/wait.js'
import { launchBrowser } from './browser.mjs'

const canary = (percent) => ({ canary: { rules: [{ percent, to: { version: 'v2' } }] } })

let browser
beforeAll(async () => {
  browser = await launchBrowser()
})
afterAll(() => browser?.close())

/** The page, mounted deep inside an Express application. `complaints` has all that the browser logged or threw. */
async function open(lb, options = {}) {
  const server = await backend('app', express().use('/admin/lb', statusHandler(lb, { window: '1s' })))
  const page = await browser.newPage(options)
  onTestFinished(() => page.close())
  const [complaints, requested] = [[], []]
  page.on('console', (message) => complaints.push(message.text()))
  page.on('pageerror', (error) => complaints.push(error.message))
  page.on('request', (request) => requested.push(request.url()))
  await page.goto(`${server.url}/admin/lb`)
  await page.getByText('Live', { exact: true }).waitFor()
  return { page, server, complaints, requested }
}

const shows = (locator, text) => eventually(async () => expect(await locator.innerText()).toMatch(text))

it('follows a canary, a refused update and an ejection without a reload', async () => {
  const [a, b, c] = await backends('stable-a', 'stable-b', 'canary-c')
  const instances = [a.with({ zone: 'east' }), b.with({ zone: 'west' }), c.with({ version: 'v2', zone: 'east' })]
  const defaults = { circuitBreaker: { ejectionTime: '1m' } }
  const lb = balancerFor(instances, canary(0), { zone: 'east', defaults })
  const { page, server, complaints, requested } = await open(lb)
  await page.getByText('No service is in use yet').waitFor()
  const row = (text) => page.locator('tr', { hasText: text })
  const underLoad = (locator, text) =>
    eventually(async () => {
      await tally(10, () => fetchText(lb))
      expect(await locator.innerText()).toMatch(text)
    })

  await underLoad(row('stable-a'), /east local\s+stable-a.*Healthy\s+for.*100%\s+[\d.]+ m?s/s)
  await shows(row('stable-b'), /west.*Healthy\s+for.*\s0%/s)

  expect(() => lb.update({ services: { orders: canary(500) } })).toThrow()
  await shows(page.locator('.alert'), /refused.*percent must be a number from 0 to 100/s)
  lb.update({ services: { orders: canary(100) } })
  await underLoad(row('Lane version=v2'), /100%/)
  expect(await page.locator('.alert').count()).toBe(0)

  await a.stop()
  lb.update({ services: { orders: canary(0) } })
  await underLoad(row('stable-a'), /Ejected/)
  await shows(page.locator('#events'), /circuit breaker of orders at stable-a is open/)

  expect(complaints).toEqual([])
  expect(requested.filter((url) => url !== `${server.url}/admin/lb?format=fragment`)).toEqual([
    `${server.url}/admin/lb`,
  ])
})

it('explains a request, and stays live after it', async () => {
  const instances = [named('old'), named('new', { version: 'v2' })]
  const lb = balancerFor(instances, {
    canary: { rules: [{ when: { headers: { gray: true } }, to: { version: 'v2' } }] },
  })
  const { page } = await open(lb)
  await page.getByLabel('URL').fill('http://orders/items')
  await page.getByLabel('Headers').fill('x-other: 1\ngray: true')
  await page.getByRole('button', { name: 'Explain' }).click()
  await shows(
    page.locator('#explain'),
    /Drops old: rule 1 sends the request to "version=v2".*round-robin picks from new/s,
  )

  await page.getByLabel('URL').fill('half typed')
  lb.discovery.set('orders', [named('only')])
  await shows(page.locator('#services'), /1 of 1 healthy/)
  expect(await page.getByLabel('URL').inputValue()).toBe('half typed')
})

it('shows markup in metadata as text', async () => {
  const markup = `"><img src=x onerror=console.log(1)></td><script>console.log(2)</script>`
  const lb = balancerFor([named(markup, { zone: markup, version: markup, [markup]: markup })], {
    canary: { header: 'v', default: { a: 1 } },
  })
  const { page, complaints } = await open(lb)
  await lb.explain('http://orders/')
  await page.getByText('1 of 1 healthy').waitFor()
  for (const _ of ['refreshed', 'loaded']) {
    expect(await page.locator('.instance b').textContent()).toBe(markup)
    expect(await page.locator('.lane b').textContent()).toBe(`version=${markup}`)
    expect(await page.locator('main img, main script').count()).toBe(0)
    await page.reload()
  }
  expect(complaints).toEqual([])
})

it('follows the colour scheme, and fits a phone', async () => {
  const lb = balancerFor([named('a'.repeat(200), { note: 'b'.repeat(500) })])
  await lb.choose('orders')
  const { page } = await open(lb, { viewport: { width: 375, height: 700 } })
  const brightness = async (colorScheme) => {
    await page.emulateMedia({ colorScheme })
    const { color, backgroundColor } = await page.evaluate('({ ...getComputedStyle(document.body) })')
    return [color, backgroundColor].map((rgb) => (rgb.match(/\d+/)[0] > 128 ? 'light' : 'dark')).join(' on ')
  }
  expect([await brightness('light'), await brightness('dark')]).toEqual(['dark on light', 'light on dark'])
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(375)
})

it.each([375, 1280])('cuts nothing off at a width of %i', async (width) => {
  const metadata = {
    zone: 'east',
    version: '2.14.0-rc.1',
    'management.context-path': '/actuator',
    'preserved.register.source': 'SPRING_CLOUD',
  }
  const lb = balancerFor([named('orders-7f9c6d5b8-x2k4q', metadata)])
  await lb.choose('orders')
  const { page } = await open(lb, { viewport: { width, height: 700 } })
  const cutOff = await page.evaluate(`[...document.querySelectorAll('.details, .instance .pill, .instance .share')].map(
    (each) => each.scrollWidth > each.clientWidth + 1 || each.getBoundingClientRect().right > innerWidth)`)
  expect(cutOff).toEqual([false, false, false, false])
})

it('says so when the process is gone, and recovers', async () => {
  const { page, server } = await open(balancerFor([]))
  await server.stop()
  await shows(page.getByRole('status'), /Connection lost/)
  await server.restart()
  await shows(page.getByRole('status'), /Live/)
})

it.each([390, 1280])('has the trouble on its first screen at a width of %i', async (width) => {
  const [a, b] = await backends('a', 'b')
  const others = Object.fromEntries(['alpha', 'beta', 'gamma'].map((name) => [name, [b.url]]))
  const lb = balancerFor([a, b], { circuitBreaker: { ejectionTime: '1m' } })
  for (const [name, instances] of Object.entries(others)) lb.discovery.set(name, instances)
  const { page } = await open(lb, { viewport: { width, height: 700 } })
  await a.stop()
  for (const name of [...Object.keys(others), 'orders']) await tally(20, () => fetchText(lb, `http://${name}/`))
  const trouble = page.locator('.trouble')
  await shows(trouble, /orders at a is ejected, as it takes no connections, for/)
  const { y, height } = await trouble.boundingBox()
  expect([y + height < 700, await page.locator('.service h2').first().innerText()]).toEqual([true, 'orders'])
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(width)
})

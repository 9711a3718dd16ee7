// A gateway with a browser login at a real provider, and a way to let time pass.
import { afterEach, beforeEach, vi } from 'vitest'
import { recordingLogger } from '../../support/logger.js'
import { virtualClock } from '../../support/virtual-clock.mjs'
import { echoService, gatewayWith, route } from '../support.js'
import { Browser, loginAt, startProvider } from './provider.js'

export let provider
beforeEach(async () => {
  provider = await startProvider()
})
afterEach(() => {
  vi.useRealTimers()
  provider.stop()
})

export const later = (seconds) => vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + seconds * 1000 })
export const atCallback = (url) => url.includes('/login/oauth2/code/')
export const sent = ({ text }) => JSON.parse(text).headers

/** Only paths below `/plain` have no TokenRelay. */
export async function site(security = {}, options = {}, balancerOptions = {}) {
  const service = await echoService()
  const logger = recordingLogger()
  const routes = [route(service, 'Path=/plain/**'), route(service, 'Path=/**', 'TokenRelay=', 'SaveSession')]
  const gateway = await gatewayWith(
    { routes, security: { oauth2: loginAt(provider), ...security }, ...options },
    { logger, ...balancerOptions },
  )
  return { ...gateway, service, logger, browser: new Browser() }
}

/** With ana logged in. `pass` moves the date and the gateway's clock, and `status` asks as a script does. */
export async function loggedIn(security = {}, options = {}) {
  const clock = virtualClock()
  const made = await site({ ...security, session: { timeout: '30d', ...security.session } }, options, { clock })
  await made.browser.visit(made.url)
  const pass = (seconds) => later(seconds) && clock.advance(seconds * 1000)
  const status = async (path = '/plain', browser = made.browser) =>
    (await browser.send(made.url + path, { headers: { accept: 'application/json' } })).status
  return { ...made, pass, status }
}

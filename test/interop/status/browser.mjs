import { chromium } from 'playwright-core'
import { aptCommand } from '../support/install.mjs'

const OFFLINE = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--no-proxy-server',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
]

/** Headless Chromium that reaches nothing but loopback. */
export async function launchBrowser() {
  return chromium.launch({ executablePath: await aptCommand('chromium'), args: OFFLINE })
}

// The pages of a login. They have no script and no style.
import type { GatewayAnswer } from '../../types.js'

const HEADERS = {
  'content-type': 'text/html; charset=utf-8',
  'cache-control': 'no-store',
  'content-security-policy': "default-src 'none'; frame-ancestors 'none'",
}

const escaped = (text: string) => text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`)

function page(title: string, content: string, meta = ''): GatewayAnswer {
  const head = `<meta charset="utf-8"><meta name="viewport" content="width=device-width">${meta}<title>${title}</title>`
  return {
    status: 200,
    headers: HEADERS,
    body: `<!doctype html><html lang="en">${head}<h1>${title}</h1>${content}</html>`,
  }
}

export function loginPage(
  logins: readonly { name: string; href: string }[],
  after: 'error' | 'logout' | undefined,
): GatewayAnswer {
  const notice = after ? `<p>${after === 'error' ? 'The login failed.' : 'You are logged out.'}</p>` : ''
  const links = logins.map(({ name, href }) => `<li><a href="${escaped(href)}">${escaped(name)}</a></li>`)
  return page('Log in', `${notice}<ul>${links.join('')}</ul>`)
}

export function logoutPage(action: string): GatewayAnswer {
  return page('Log out', `<form method="post" action="${escaped(action)}"><button>Log out</button></form>`)
}

/** A redirect that the browser counts as the site's own, and so sends a strict cookie with. */
export function onwardPage(path: string): GatewayAnswer {
  const refresh = `<meta http-equiv="refresh" content="0;url=${escaped(path)}"><meta name="referrer" content="no-referrer">`
  return page('Logged in', `<a href="${escaped(path)}">Go on</a>`, refresh)
}

export const redirect = (location: string): GatewayAnswer => ({
  status: 302,
  headers: { location, 'cache-control': 'no-store' },
})

import { startLink } from '../../support/link.mjs'

export async function send(method, url, body = undefined) {
  const headers = { 'content-type': 'application/json', connection: 'close' }
  const response = await fetch(url, { method, headers, body: body && JSON.stringify(body) })
  const text = await response.text()
  if (!response.ok) throw new Error(`${method} ${url} gave ${response.status}: ${text}`)
}

/** A link to the server at `url`, with the adapter's options for going through it. */
export async function linkTo(url, optionsAt, onAnswer) {
  const { hostname, port } = new URL(url)
  const link = await startLink({ host: hostname, port: Number(port) }, { onAnswer })
  return { ...link, options: optionsAt(`127.0.0.1:${link.port}`) }
}

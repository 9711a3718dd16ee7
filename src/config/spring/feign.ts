// OpenFeign's settings, under `spring.cloud.openfeign` and under the older `feign`.
import type { PropertyTree } from '../properties/property-tree.js'
import type { OptionWriter } from './option-writer.js'

type Settings = Pick<PropertyTree, 'at'>

const CLASS_NAMES = 'retryer error-decoder request-interceptors response-interceptor encoder decoder contract'

export function carryFeign(root: PropertyTree, clients: OptionWriter): void {
  const current = root.at('spring.cloud.openfeign')
  const old = root.at('feign')
  const feign: Settings = { at: (name) => current.at(name).or(old.at(name)) }
  const defaultName = feign.at('client.default-config').text() ?? 'default'
  const configs = [old, current].flatMap((prefix) => prefix.at('client.config').entries())

  for (const name of new Set(configs.map(([key]) => String(key)))) {
    const config: Settings = { at: (key) => feign.at(`client.config[${name}].${key}`) }
    if (name === defaultName) carryClient(config, clients.child('default'))
    else if (name !== 'default') carryClient(config, clients.child(name))
  }
  compression(feign, clients.at('default.compression'))
  feign.at('client.default-to-properties').acceptIf(true)
  feign.at('client.refresh-enabled').acceptIf(true)
  feign.at('client.decode-slash').acceptIf(false)
}

function carryClient(config: Settings, client: OptionWriter): void {
  const timeout = (name: string, from: PropertyTree) =>
    client.at(name).set(from.text() === '0' ? false : from.text(), from)
  timeout('timeout.connect', config.at('connect-timeout'))
  // In Java it bounds every silence, before the headers and after them.
  timeout('timeout.attempt', config.at('read-timeout'))
  timeout('timeout.idle', config.at('read-timeout'))

  const dismiss404 = config.at('dismiss404').or(config.at('decode404'))
  const level = config.at('logger-level')
  client.copy(config, { url: 'url', 'follow-redirects': 'followRedirects' })
  client.at('dismiss404').set(dismiss404.text(), dismiss404)
  client.at('logLevel').set(level.text()?.toLowerCase(), level)
  for (const [name, values] of config.at('default-request-headers').dottedEntries()) {
    client.at('headers').child(name).copyList(values)
  }
  for (const [name, values] of config.at('default-query-parameters').dottedEntries()) {
    client.at('query').child(name).copyList(values)
  }
  for (const key of CLASS_NAMES.split(' ')) config.at(key).explain('it names a Java class')
}

function compression(feign: Settings, writer: OptionWriter): void {
  const enabled = feign.at('compression.request.enabled')
  writer.copy(feign, { 'compression.response.enabled': 'response' })
  if (!enabled.flag()) return feign.at('compression.request').accept()
  writer.at('request').set(true, enabled)
  writer.copy(feign, { 'compression.request.min-request-size': 'request.minSize' })
  writer.at('request.mediaTypes').copyList(feign.at('compression.request.mime-types'))
}

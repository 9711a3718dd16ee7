import * as v from 'valibot'
import type { Environment } from '../../core/environment.js'
import { parseOptions } from '../../core/parse-options.js'
import { unauthorized } from '../../discovery/errors.js'
import { pollEvery } from '../../discovery/polling.js'
import { jsonOf } from '../../registries/adapter/answers.js'
import { HttpServers } from '../../registries/adapter/http-servers.js'
import {
  addressList,
  credentialEntries,
  parseServerUrl,
  withPairedCredentials,
} from '../../registries/adapter/options.js'
import { tlsSchema } from '../../support/net/tls.js'
import { Observable } from '../../support/rx.js'
import { headerName, isRecord, positiveDuration, strict, text } from '../../support/schema.js'
import { Collector } from '../formats/collector.js'
import { activeProfiles } from '../profiles/profiles.js'
import { type Layer, stepsOf } from '../properties/property.js'
import { readEntries } from '../schema/read-options.js'
import { type ConfigSource, interpretLive, remoteOrigin, remoteSource } from './live.js'

const SERVER = 'the config server'
/** This version of the answer tells the line on which each value stands. */
const WITH_ORIGINS = 'application/vnd.spring-cloud.config-server.v2+json, application/json;q=0.9'

const parseUrl = (address: string) => parseServerUrl(address, 8888)

function isServerUrl(address: string): boolean {
  const url = parseUrl(address)
  return url !== undefined && !url.username && !url.password
}

const optionsSchema = withPairedCredentials(
  strict({
    ...readEntries,
    ...credentialEntries,
    url: addressList(isServerUrl, 'must be one or more URLs such as "http://config:8888", without credentials'),
    application: text,
    /** Such as a branch. Default: the server's own. */
    label: v.optional(text),
    /** Such as `x-config-token`, for a server that reads from Vault. */
    headers: v.optional(v.record(headerName, text, 'must be an object with header names as its keys')),
    tls: v.optional(tlsSchema),
    interval: v.optional(positiveDuration, '30s'),
    timeout: v.optional(positiveDuration, '10s'),
  }),
)

const answerSchema = v.object({
  propertySources: v.array(v.object({ name: v.string(), source: v.custom<Record<string, unknown>>(isRecord) })),
})

type PropertySources = v.InferOutput<typeof answerSchema>['propertySources']

export type ConfigServerSourceOptions = v.InferInput<typeof optionsSchema>

type ServerSettings = v.InferOutput<typeof optionsSchema>

export const checkConfigServerOptions = (options: unknown) =>
  parseOptions(optionsSchema, options, 'configServerSource options')

/** Follows what a Spring Cloud Config server holds for one application. */
export function configServerSource(options: ConfigServerSourceOptions): ConfigSource {
  const settings = checkConfigServerOptions(options)
  const origin = remoteOrigin(`config-server:${segmentsOf(settings).join('/')}`)
  return remoteSource(
    settings,
    (environment) =>
      new Observable((subscriber) =>
        watchConfigServer(settings, environment).subscribe({
          next: (layers) => subscriber.next(async () => interpretLive(layers(), origin, settings)),
          error: (error) => subscriber.error(error),
        }),
      ),
  )
}

function segmentsOf({ application, profiles, label, env = process.env }: ServerSettings): string[] {
  return [application, activeProfiles([], profiles, env).join(','), ...(label ? [label] : [])]
}

/** Each version as a function that gives its documents, or throws what is wrong with them. */
export function watchConfigServer(settings: ServerSettings, environment: Environment): Observable<() => Layer[]> {
  const { username, password } = settings
  // The server's own way to write a slash inside a segment.
  const path = segmentsOf(settings)
    .map((segment) => `/${encodeURIComponent(segment.replaceAll('/', '(_)'))}`)
    .join('')
  const authorization = username && `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`
  const addresses = settings.url.map((address) => ({ url: parseUrl(address) as URL, authorization }))
  const headers = { accept: WITH_ORIGINS, ...settings.headers }

  const ask = async (servers: HttpServers, signal: AbortSignal): Promise<PropertySources> => {
    const answer = await servers.request({ method: 'GET', path, headers, signal })
    if (answer.status === 401 || answer.status === 403) {
      throw unauthorized('The config server', `status ${answer.status}`, 'Check the username and the password')
    }
    // The body stays out of the message, since the server quotes the line of a file that it cannot parse.
    const body = jsonOf(SERVER, answer.status < 300 ? answer : { ...answer, text: '' })
    if (v.is(answerSchema, body)) return body.propertySources
    throw new Error(`the answer has no "propertySources"; check that the address is ${SERVER}'s`)
  }

  return new Observable((subscriber) => {
    const servers = new HttpServers(SERVER, addresses, settings, environment.clock)
    let last: string | undefined
    subscriber.add(() => void servers.close())
    return pollEvery(settings.interval, environment, (signal) => ask(servers, signal)).subscribe({
      next(sources) {
        const fingerprint = JSON.stringify(sources)
        if (fingerprint !== last) subscriber.next(() => layersOf(sources))
        last = fingerprint
      },
      error: (error) => subscriber.error(error),
    })
  })
}

/** The server has already chosen the profiles' documents, and lists the strongest first. */
function layersOf(sources: PropertySources): Layer[] {
  return sources.toReversed().flatMap(({ name, source }) => {
    // A name holds the address of the repository, perhaps with a password.
    const collector = new Collector(
      `config-server:${/[\w.-]+\.(?:ya?ml|properties|json)\b/.exec(name)?.[0] ?? 'source'}`,
    )
    collector.startLayer()
    for (const [key, entry] of Object.entries(source)) {
      const { value, origin } = isRecord(entry) ? entry : { value: entry, origin: undefined }
      const line = Number(/(\d+):\d+$/.exec(String(origin).slice(-20))?.[1]) || undefined
      collector.add(stepsOf(key, line), String(value ?? ''))
    }
    return collector.layers
  })
}

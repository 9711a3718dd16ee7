import { isIPv6 } from 'node:net'
import { hashText } from '../support/hash.js'
import { hintFor } from '../support/text/nearest.js'
import { quote } from '../support/text/quote.js'
import { EvenkeelError } from './errors.js'

export interface ServiceInstance {
  readonly serviceId: string
  readonly instanceId: string
  /** A name or an IP address; IPv6 has no brackets. */
  readonly host: string
  readonly port: number
  readonly secure: boolean
  /** Zero drains the instance. Fractions work. */
  readonly weight: number
  readonly metadata: Readonly<Record<string, string>>
}

/** Frozen. While its members are unchanged it stays the same array, so it can key a WeakMap. */
export type InstanceList = readonly ServiceInstance[]

export const NO_INSTANCES: InstanceList = Object.freeze([])

/** Give `url`, or `host` and `port`. */
export interface InstanceDescription {
  readonly url?: string | URL
  readonly host?: string
  readonly port?: number
  readonly secure?: boolean
  /** Defaults to `host:port`. */
  readonly instanceId?: string
  /** Defaults to the metadata's `weight`, where Spring keeps it, and then to 1. */
  readonly weight?: number
  readonly metadata?: Readonly<Record<string, string | number | boolean | null | undefined>>
}

export type InstanceInput = string | URL | InstanceDescription

const DESCRIPTION_KEYS = new Set(['url', 'host', 'port', 'secure', 'instanceId', 'weight', 'metadata', 'serviceId'])
const HOST_NAME = /^[\w.-]{1,253}$/
const SECURE_BY_SCHEME = new Map([
  ['http:', false],
  ['ws:', false],
  ['https:', true],
  ['wss:', true],
])

class Instance implements ServiceInstance {
  readonly serviceId: string
  readonly instanceId: string
  readonly host: string
  readonly port: number
  readonly secure: boolean
  readonly weight: number
  readonly metadata: Readonly<Record<string, string>>
  #key: string | undefined
  #hash: number | undefined
  #address: string | undefined

  constructor(serviceId: string, description: InstanceDescription) {
    const address = description.url === undefined ? description : parseUrl(description.url)
    this.serviceId = serviceId
    this.secure = description.secure ?? address.secure ?? false
    this.host = checkHost(address.host)
    this.port = description.port ?? address.port ?? (this.secure ? 443 : 80)
    this.instanceId = description.instanceId ?? authorityOf(this)
    this.metadata = toMetadata(description.metadata ?? {})
    this.weight = description.weight ?? parseWeight(this.metadata.weight)
    if (typeof this.secure !== 'boolean') throw new TypeError('secure must be true or false')
    if (!Number.isInteger(this.port) || this.port < 1 || this.port > 65535)
      throw new TypeError('port must be from 1 to 65535')
    if (typeof this.instanceId !== 'string' || !this.instanceId) throw new TypeError('instanceId must be text')
    if (!Number.isFinite(this.weight) || this.weight < 0) throw new TypeError('weight must be a number, zero or more')
    Object.freeze(this)
  }

  static keyOf(instance: ServiceInstance): string {
    if (!(#key in instance)) return computeKey(instance)
    instance.#key ??= computeKey(instance)
    return instance.#key
  }

  static addressOf(instance: ServiceInstance): string {
    if (!(#address in instance)) return computeAddress(instance)
    instance.#address ??= computeAddress(instance)
    return instance.#address
  }

  static hashOf(instance: ServiceInstance): number {
    if (!(#hash in instance)) return hashText(Instance.keyOf(instance)) | 0
    instance.#hash ??= hashText(Instance.keyOf(instance)) | 0
    return instance.#hash
  }
}

/** Makes a checked, frozen instance. Throws `INVALID_INSTANCE`. */
export function createInstance(serviceId: string, input: InstanceInput): ServiceInstance {
  if (input instanceof Instance && input.serviceId === serviceId) return input
  try {
    return new Instance(
      serviceId,
      typeof input === 'string' || input instanceof URL ? { url: input } : checkKeys(input),
    )
  } catch (error) {
    const message = `Invalid instance of service ${quote(serviceId)}: ${(error as Error).message}`
    throw new EvenkeelError('INVALID_INSTANCE', message, { serviceId })
  }
}

/** What makes an instance the same one across updates: its id and address, but not its weight or metadata. */
export const instanceKey = Instance.keyOf

/** A hash of `instanceKey`, the same in every process. */
export const instanceHash = Instance.hashOf

/** Where an instance listens, the same for every id and every spelling under which it is listed. */
export const addressOf = Instance.addressOf

export function authorityOf({ host, port }: Pick<ServiceInstance, 'host' | 'port'>): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`
}

export function originOf(instance: ServiceInstance, secure = instance.secure): string {
  return `${secure ? 'https' : 'http'}://${authorityOf(instance)}`
}

/**
 * The origin as a URL spells it. `undefined` for a name that a resolver takes but a URL cannot hold, such as a
 * container's id of twelve digits.
 */
export function urlOriginOf(instance: ServiceInstance, secure = instance.secure): string | undefined {
  return URL.parse(originOf({ ...instance, host: withoutScope(instance.host) }, secure))?.origin
}

/** The host to give to a socket. Java adds its own interface to any IPv6 address, but only a link-local one needs one. */
export function socketHostOf({ host }: ServiceInstance): string {
  return /^fe[89ab].:/i.test(host) ? host : withoutScope(host)
}

const withoutScope = (host: string) => host.replace(/%.*/, '')

function computeAddress(instance: ServiceInstance): string {
  return urlOriginOf(instance, false) ?? authorityOf(instance).toLowerCase()
}

function computeKey(instance: ServiceInstance): string {
  return `${instance.instanceId} ${originOf(instance)}`
}

/** Whether two instances have the same key, without building it. */
export function sameKey(a: ServiceInstance, b: ServiceInstance): boolean {
  return a === b || (a.port === b.port && a.host === b.host && a.secure === b.secure && a.instanceId === b.instanceId)
}

/** Whether two instances with the same key also agree in everything else. */
export function sameDetails(a: ServiceInstance, b: ServiceInstance): boolean {
  if (a === b) return true
  // This runs for every instance of every update, so it makes no lists of keys.
  for (const key in a.metadata) if (a.metadata[key] !== b.metadata[key]) return false
  for (const key in b.metadata) if (a.metadata[key] !== b.metadata[key]) return false
  return a.weight === b.weight
}

function checkKeys(description: InstanceDescription): InstanceDescription {
  if (typeof description !== 'object' || description === null) throw new TypeError('expected a URL or a description')
  for (const key in description) {
    if (DESCRIPTION_KEYS.has(key)) continue
    throw new TypeError(`${quote(key)} is not a field${hintFor(key, DESCRIPTION_KEYS)}`)
  }
  return description
}

// The URL stays out of the messages: it may hold a password.
function parseUrl(input: string | URL): InstanceDescription {
  const text = String(input).trim()
  // A URL cannot hold the interface that Java writes into an IPv6 address.
  const [, scope = ''] = /(%[\w.-]+)\]/.exec(text) ?? []
  const url = URL.parse((text.includes('://') ? text : `http://${text}`).replace(`${scope}]`, ']'))
  const secure = url ? SECURE_BY_SCHEME.get(url.protocol) : undefined
  if (!url || secure === undefined) throw new TypeError('url must look like http://host:port or https://host:port')
  if (url.username || url.password) throw new TypeError('url must not hold credentials; send them in a header')
  if (url.pathname !== '/' || url.search) throw new TypeError('url must not have a path or a query')
  return {
    host: url.hostname.replace(']', `${scope.replace(/^%25(?=.)/, '%')}]`),
    port: url.port ? Number(url.port) : secure ? 443 : 80,
    secure,
  }
}

function checkHost(host: unknown): string {
  if (typeof host !== 'string') throw new TypeError('give a url, or a host and a port')
  if (HOST_NAME.test(host)) return host
  const bare = host.replace(/^\[(.*)\]$/, '$1')
  if (isIPv6(bare)) return bare
  throw new TypeError('host must be a name or an IP address')
}

function toMetadata(given: NonNullable<InstanceDescription['metadata']>): Readonly<Record<string, string>> {
  if (typeof given !== 'object' || Array.isArray(given)) throw new TypeError('metadata must be an object')
  const metadata: Record<string, string> = {}
  for (const key in given) {
    const value = given[key]
    if (value === undefined || value === null) continue
    if (typeof value === 'object') throw new TypeError(`metadata ${quote(key)} must be text`)
    metadata[key] = String(value)
  }
  return Object.freeze(metadata)
}

/** Junk counts as 1, as in Spring. Zero is kept, and drains. */
function parseWeight(text: string | undefined): number {
  const weight = text?.trim() ? Number(text) : 1
  return Number.isFinite(weight) && weight >= 0 ? weight : 1
}

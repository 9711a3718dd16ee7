// All the documents of a configuration, local and remote, in the order in which Spring lays them on each other.

import { ConfigError } from '../../core/parse-options.js'
import { messageOf } from '../../support/thrown.js'
import { parse } from '../formats/parse.js'
import { MAX_IMPORTS } from '../limits.js'
import { ConfigFileError, type ConfigProblem, type Findings, type Place } from '../problems.js'
import { Placeholders, type Variables, variablesOf } from '../properties/placeholders.js'
import { type Layer, mergeLayers, type Property, placeOf } from '../properties/property.js'
import { type PropertyTree, Reading } from '../properties/property-tree.js'
import type { LoadOptions } from '../schema/read-options.js'
import { consulRequests } from './consul-entries.js'
import { isBootstrapFile, type Roots } from './files.js'
import {
  type Disk,
  type Document,
  type Import,
  inLayerOrder,
  LOCAL_SCHEMES,
  LocalDocuments,
} from './local-documents.js'
import { parseLocation } from './location.js'
import {
  configServerRequest,
  nacosDefaults,
  nacosImport,
  type RemoteEntry,
  type RemoteRequest,
} from './remote-entries.js'

export interface Access extends Disk {
  /** Gives `undefined` for an entry that does not exist. Without it, nothing remote is read. */
  readonly remote?: ((entry: RemoteEntry) => Promise<Layer[] | undefined>) | undefined
}

export interface Gathered extends Findings {
  /** Weakest first. */
  readonly layers: readonly Layer[]
  /** The files that it started from. */
  readonly files: readonly string[]
  readonly classpath: string
  readonly profiles: readonly string[]
  /** The keys that were acted on. */
  readonly followed: ReadonlySet<Property>
  /** Whether there are remote entries that were not asked for. */
  readonly isPartial: boolean
  /** The required ones among those. `hasSource` is whether a source for `lb.follow` can read it. */
  readonly unasked: readonly (ConfigProblem & { readonly hasSource: boolean })[]
  /** Those of `fatal` that say why a local import, or the name of any import, could not be read. */
  readonly failed: readonly ConfigProblem[]
  /** The required imports that were not read. A gateway must not start without them, and any other program may. */
  readonly unread: readonly ConfigProblem[]
}

const UNREAD = 'names remote configuration, which is not read here. bootstrap() and "evenkeel check --remote" read it'
/** Where the keys lie that say how each scheme's server is reached. */
const CONNECTION_KEYS: Readonly<Record<string, readonly string[]>> = {
  nacos: ['spring.cloud.nacos.config', 'spring.nacos.config'],
  configserver: ['spring.cloud.config'],
  consul: ['spring.cloud.consul.config'],
}
const UNKNOWN_SCHEME =
  'is not used: only files, configtree:, nacos:, consul: and configserver: can be imported, so any routes and logins there are lost. Export them to a file, and import that'
const NESTED = 'is not used: only a file on this machine can import. Put the import there'
const GO_ON = '. A gateway starts without it only if "optional:" stands before it'

export async function gather(roots: Roots, given: LoadOptions, access: Access): Promise<Gathered> {
  const findings: Findings = { unsupported: [], fatal: [] }
  const local = new LocalDocuments(roots, given, access, findings)
  await local.read(given)
  const failed = [...findings.fatal]
  const remote = new RemoteDocuments(local, variablesOf(given), access, findings)
  const documents = await remote.layOverLocal()
  const json = given.env ? given.env.SPRING_APPLICATION_JSON : process.env.SPRING_APPLICATION_JSON
  const layers = [
    ...documents.map(({ layer }) => layer),
    ...(json ? parse(json, 'json', 'SPRING_APPLICATION_JSON') : []),
  ]
  const { files, classpath, profiles, followed } = local
  return {
    ...findings,
    layers,
    files,
    classpath,
    profiles,
    followed,
    isPartial: remote.isPartial,
    unread: remote.unread,
    unasked: remote.unasked,
    failed,
  }
}

class RemoteDocuments {
  isPartial = false
  readonly unread: ConfigProblem[] = []
  readonly unasked: Gathered['unasked'][number][] = []
  readonly #local: LocalDocuments
  readonly #variables: Variables
  readonly #read: Access['remote']
  readonly #findings: Findings
  /** Imported documents that belong to a profile. They win over the profile files of the group that imports them. */
  readonly #preferred = new Set<Document>()
  /** A Config server has already chosen among the documents of its files. */
  readonly #chosen = new Set<Document>()

  constructor(local: LocalDocuments, variables: Variables, { remote }: Access, findings: Findings) {
    this.#local = local
    this.#variables = variables
    this.#read = remote
    this.#findings = findings
  }

  async layOverLocal(): Promise<Document[]> {
    const local = this.#local
    const layers = local.all.filter(local.isActive).map(({ layer }) => layer)
    const imports = local.all.flatMap((document) => document.imports ?? [])
    await Promise.all(imports.map((each) => this.#import(each, layers)))
    this.#excuseUnnamed(layers)
    const schemes = new Set([...imports.map(({ location }) => location.scheme), ...local.unnamedSchemes])
    const located = await this.#locate(layers, schemes)

    const ordered = local.groups.flatMap(({ plain, profiled }) => {
      const all = inLayerOrder(plain)
      const isLifted = (document: Document) => this.#preferred.has(document)
      return [...all.filter((each) => !isLifted(each)), ...inLayerOrder(profiled), ...all.filter(isLifted)]
    })
    const settings = this.#reading(located.map(({ layer }) => layer))
    const yields = settings.root.at('spring.cloud.config.override-none').flag()
    for (const key of ['allow-override', 'override-system-properties'])
      settings.root.at(`spring.cloud.config.${key}`).accept()
    for (const property of settings.honoured) local.followed.add(property)
    const all = yields ? [...located, ...ordered] : [...ordered, ...located]
    return all.filter((document) => this.#chosen.has(document) || local.isActive(document))
  }

  /** The keys of a server that was not asked, for want of an entry's name, are not what is wrong with the file. */
  #excuseUnnamed(layers: readonly Layer[]): void {
    const { followed, unnamedSchemes } = this.#local
    const sections = Object.entries(CONNECTION_KEYS).flatMap(([scheme, keys]) =>
      unnamedSchemes.has(scheme) ? keys : [],
    )
    for (const key of sections)
      for (const property of this.#reading(layers).root.at(key).properties) followed.add(property)
    this.isPartial ||= unnamedSchemes.size > 0
  }

  async #import(found: Import, layers: readonly Layer[]): Promise<void> {
    const { scheme, rest } = found.location
    const { profiles } = this.#local
    if (LOCAL_SCHEMES.includes(scheme)) {
      for (const document of inLayerOrder(found.later)) this.#preferred.add(document)
      return
    }
    const { goesOn } = this.#local
    const optional = found.location.optional || goesOn
    if (!Object.hasOwn(CONNECTION_KEYS, scheme)) return this.#leaveUnread(found.place, UNKNOWN_SCHEME, optional)
    const ask = (root: PropertyTree) => {
      if (scheme === 'consul') return consulRequests(root, profiles, rest, optional)
      return scheme === 'nacos'
        ? nacosImport(root, rest, optional)
        : configServerRequest(root, profiles, rest, optional)
    }
    const documents = await this.#fetch(layers, found.place, (root) => [ask(root) ?? []].flat())
    found.later = documents.filter((each) => scheme !== 'configserver' || this.#preferred.has(each))
    found.documents.push(...documents.filter((each) => !found.later.includes(each)))
    // A Config server has followed the imports of its own files.
    if (scheme !== 'configserver' && !goesOn)
      for (const document of documents.filter(this.#local.isActive)) this.#refuseNested(document)
  }

  #refuseNested({ layer }: Document): void {
    for (const property of this.#reading([layer]).root.at('spring.config.import').properties) {
      const items = typeof property.value === 'string' ? property.value.split(',').filter((item) => item.trim()) : []
      if (items.every((item) => parseLocation(item.trim()).optional)) continue
      this.#local.followed.add(property)
      this.#leaveUnread(placeOf(property), NESTED, false)
    }
  }

  #leaveUnread(place: Place, message: string, optional: boolean): void {
    if (optional) this.#findings.unsupported.push({ ...place, message })
    else this.unread.push({ ...place, message: message + GO_ON })
  }

  /** What the starters read by themselves, without an import. The keys of `bootstrap.*` decide that. */
  async #locate(all: readonly Layer[], imported: ReadonlySet<string>): Promise<Document[]> {
    const isEarly = (layer: Layer) => isBootstrapFile(layer[0]?.file ?? '')
    const layers = [...all.filter((layer) => !isEarly(layer)), ...all.filter(isEarly)]
    const { profiles } = this.#local
    const { root } = this.#reading(layers)
    const early = this.#reading(all.filter(isEarly)).root.at('spring.cloud.nacos')
    const config = root.at('spring.cloud.nacos.config')
    const nacos =
      [
        'server-addr',
        'endpoint',
        'file-extension',
        'shared-configs',
        'extension-configs',
        'namespace',
        'name',
        'prefix',
      ]
        .map((key) => config.at(key))
        .find(({ exists }) => exists) ??
      (early.at('server-addr').properties.length > 0 ? early.at('server-addr') : undefined)
    const server = root.at('spring.cloud.config.uri')
    const [consul] = root.at('spring.cloud.consul.config').properties
    // Spring fails without it too, and it may hold the login. A program with no gateway goes on with a warning.
    const isConsulRequired = isBootstrapFile(consul?.file ?? '') && root.at('spring.cloud.gateway').exists
    const found = await Promise.all([
      consul && !imported.has('consul')
        ? this.#fetch(layers, placeOf(consul), (tree) => consulRequests(tree, profiles, '', !isConsulRequired))
        : [],
      nacos && !imported.has('nacos')
        ? this.#fetch(layers, placeOf(nacos.source), (tree) => nacosDefaults(tree, profiles))
        : [],
      server.exists && !imported.has('configserver')
        ? this.#fetch(layers, placeOf(server.source), (tree) =>
            [configServerRequest(tree, profiles, undefined, true) ?? []].flat(),
          )
        : [],
    ])
    return found.flat()
  }

  async #fetch(
    layers: readonly Layer[],
    place: Place,
    ask: (root: PropertyTree) => RemoteRequest[],
  ): Promise<Document[]> {
    const reading = this.#reading(layers)
    const requests = ask(reading.root)
    const { unsupported, fatal } = this.#findings
    for (const property of reading.honoured) this.#local.followed.add(property)
    fatal.push(...reading.problems)
    if (requests.length > MAX_IMPORTS) fatal.push({ ...place, message: `comes with more than ${MAX_IMPORTS} entries` })
    if (requests.length === 0 || requests.length > MAX_IMPORTS || reading.problems.length > 0) return []
    if (this.#read) return (await Promise.all(requests.map((request) => this.#fetchOne(request, place)))).flat()
    this.isPartial = true
    unsupported.push({ ...place, message: UNREAD })
    const required = requests.find(({ optional }) => !optional)
    if (required) this.unasked.push({ ...place, message: UNREAD, hasSource: required.entry.kind !== 'consul' })
    return []
  }

  async #fetchOne({ entry, optional, guessed, preferred }: RemoteRequest, place: Place): Promise<Document[]> {
    const { unsupported, fatal } = this.#findings
    const { dataId, key } = entry.options
    const name = {
      nacos: `the Nacos entry ${dataId}`,
      consul: guessed ? "Consul's store" : `the Consul key ${key}`,
      configserver: 'a Config server',
    }[entry.kind]
    try {
      const layers = await this.#read?.(entry)
      if (!layers && !guessed) unsupported.push({ ...place, message: `names ${name}, which does not exist yet` })
      return (layers ?? []).map((layer) => this.#documentOf(layer, entry, preferred))
    } catch (error) {
      const isDown = optional && !(error instanceof ConfigError)
      const message = `names ${name}, which cannot be read${isDown ? ' for now' : ''}: ${messageOf(error)}`
      if (error instanceof ConfigFileError) fatal.push(...error.problems)
      else if (entry.kind === 'consul') this.#leaveUnread(place, message, optional)
      else (isDown ? unsupported : fatal).push({ ...place, message })
      return []
    }
  }

  #documentOf(layer: Layer, { kind }: RemoteEntry, preferred = false): Document {
    const document = { layer, imports: [] }
    const isOfProfile = this.#local.profiles.some((profile) => layer[0]?.file.includes(`-${profile}.`))
    if (kind === 'configserver') this.#chosen.add(document)
    if (preferred || (kind === 'configserver' && isOfProfile)) this.#preferred.add(document)
    return document
  }

  #reading(layers: readonly Layer[]): Reading {
    return new Reading(mergeLayers(layers), new Placeholders(layers.flat(), this.#variables))
  }
}

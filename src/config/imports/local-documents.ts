// The documents of a configuration that are on this machine, as Spring Boot finds them.
import { dirname, resolve } from 'node:path'
import { decode } from '../../support/text/decode.js'
import { type Format, formatOf, parse } from '../formats/parse.js'
import { MAX_IMPORTS } from '../limits.js'
import { ConfigFileError, type Findings, type Place } from '../problems.js'
import { activeLayers, activeProfiles, isConditional } from '../profiles/profiles.js'
import { Placeholders, type Variables, variablesOf } from '../properties/placeholders.js'
import { type Layer, mergeLayers, type Property, placeOf } from '../properties/property.js'
import { Reading } from '../properties/property-tree.js'
import type { LoadOptions } from '../schema/read-options.js'
import { readConfigTree } from './config-tree.js'
import { type ListFolder, type ReadFile, type Roots, stemOf, withEndings } from './files.js'
import { type Location, parseLocation, pathsOf } from './location.js'

export interface Disk {
  readonly read: ReadFile
  readonly list: ListFolder
}

/** A document, and what it imports, which lies over it. */
export interface Document {
  readonly layer: Layer
  /** `undefined` until they have been followed. */
  imports?: Import[]
}

export interface Import {
  readonly location: Location
  readonly place: Place
  /** For a file: its own documents, and then the paths from which those of its profiles are named. */
  readonly documents: Document[]
  readonly stems: string[]
  /** What depends on the profiles. It lies over the `documents` of all of its document's imports. */
  later: Document[]
}

/** Files that lie together: those of the profiles win over all the others. */
export interface Group {
  readonly plain: Document[]
  profiled: Document[]
}

export const LOCAL_SCHEMES = ['file', 'classpath', 'configtree']

/** Weakest first. */
export function inLayerOrder(documents: readonly Document[]): Document[] {
  return documents.flatMap((document) => {
    const { imports = [] } = document
    return [
      document,
      ...inLayerOrder([...imports.flatMap((each) => each.documents), ...imports.flatMap((each) => each.later)]),
    ]
  })
}

export class LocalDocuments {
  groups: Group[] = []
  profiles: string[] = []
  /** The files that were there, without imports. */
  readonly files: string[] = []
  /** The keys that were acted on. */
  readonly followed = new Set<Property>()
  /** The schemes of the imports whose names could not be filled in. */
  readonly unnamedSchemes = new Set<string>()
  /** Whether `spring.config.on-not-found` makes every import optional. */
  goesOn = false
  /** The required files that do not exist. Whether that matters is known only once all others are read. */
  readonly #missing: Findings['fatal'] = []
  readonly #roots: Roots
  readonly #disk: Disk
  readonly #variables: Variables
  readonly #findings: Findings
  readonly #seen = new Set<string>()
  #imports = 0

  constructor(roots: Roots, given: LoadOptions, disk: Disk, findings: Findings) {
    this.#roots = roots
    this.#disk = disk
    this.#variables = variablesOf(given)
    this.#findings = findings
  }

  get all(): Document[] {
    return inLayerOrder(this.groups.flatMap(({ plain, profiled }) => [...plain, ...profiled]))
  }

  get classpath(): string {
    return dirname(this.files[0] ?? '').replace(/(?<=resources|classes)[\\/]config$/, '')
  }

  isActive = ({ layer }: Document): boolean => activeLayers([layer], this.profiles, this.#variables).length > 0

  /** First what holds under any profile, since that may choose the profiles, and then the rest. */
  async read({ profiles, env = process.env }: LoadOptions): Promise<void> {
    for (const paths of this.#roots.groups) this.groups.push({ plain: await this.#readRoots(paths), profiled: [] })
    const imported = this.#variables.SPRING_CONFIG_IMPORT
    const steps = [{ key: 'spring' }, { key: 'config' }, { key: 'import' }]
    if (imported)
      this.groups.push({ plain: [{ layer: [{ file: 'environment', steps, value: imported }] }], profiled: [] })
    await this.#followImports(({ layer }) => !isConditional(layer))

    const layers = this.all.map(({ layer }) => layer)
    this.profiles = activeProfiles(layers, profiles, env, (problem) => this.#findings.unsupported.push(problem))
    for (const [index, paths] of this.#roots.groups.entries())
      (this.groups[index] as Group).profiled = await this.#readProfiles(paths.map(stemOf))
    await this.#followImports(this.isActive, true)

    const active = this.all.filter(this.isActive).map(({ layer }) => layer)
    const { root } = new Reading(mergeLayers(active), new Placeholders(active.flat(), this.#variables))
    this.goesOn = root.at('spring.config.on-not-found').text()?.toLowerCase() === 'ignore'
    this.#findings[this.goesOn ? 'unsupported' : 'fatal'].push(...this.#missing)
  }

  async #readRoots(paths: readonly string[]): Promise<Document[]> {
    const documents: Document[] = []
    for (const file of paths) {
      const found = await this.#readFile(file)
      if (!found && this.#roots.named) throw new ConfigFileError({ file, message: 'does not exist' })
      if (found) this.files.push(file)
      documents.push(...(found ?? []))
    }
    return documents
  }

  async #readProfiles(stems: readonly string[]): Promise<Document[]> {
    const files = this.profiles.flatMap((name) => [...new Set(stems)].flatMap((stem) => withEndings(`${stem}-${name}`)))
    return (await Promise.all(files.map((file) => this.#readFile(file)))).flatMap((found) => found ?? [])
  }

  async #readFile(file: string, format: Format = formatOf(file) ?? 'yaml'): Promise<Document[] | undefined> {
    const bytes = await this.#disk.read(file)
    if (!bytes) return undefined
    const layers = parse(decode(bytes), format, file).filter((layer) => layer.length > 0)
    this.#seen.add(resolve(file))
    if (layers.length === 0) this.#findings.unsupported.push({ file, message: 'is empty' })
    return layers.map((layer) => ({ layer }))
  }

  async #followImports(counts: (document: Document) => boolean, withProfiles = false): Promise<void> {
    const done = new Set<Document>()
    for (let open = this.all; open.length > 0; open = this.all.filter((document) => !done.has(document))) {
      const counted = this.all.filter(counts)
      const placeholders = new Placeholders(
        counted.flatMap(({ layer }) => layer),
        this.#variables,
      )
      // The strongest goes first, since a file is imported only once.
      for (const document of open.toReversed()) {
        done.add(document)
        if (!counted.includes(document)) continue
        document.imports ??= await this.#importsOf(document, placeholders, withProfiles)
        for (const each of withProfiles ? (document.imports ?? []) : [])
          each.later = await this.#readProfiles(each.stems)
      }
    }
  }

  /** `undefined` if a placeholder in them must wait for the profiles' files. */
  async #importsOf({ layer }: Document, placeholders: Placeholders, isLast: boolean): Promise<Import[] | undefined> {
    const { properties } = new Reading(layer, placeholders).root.at('spring.config.import')
    const unfilled: Findings['fatal'] = []
    const filled = properties.map((property) => placeholders.fill(property, (problem) => unfilled.push(problem)))
    if (unfilled.length > 0 && !isLast) return undefined
    this.#findings.fatal.push(...unfilled)
    for (const property of properties) this.followed.add(property)
    const imports: Import[] = []
    for (const [index, property] of filled.entries()) {
      if (typeof property.value !== 'string') continue
      // In a list, an item's commas are its own.
      const listed = typeof property.steps.at(-1)?.key === 'number' ? [property.value] : property.value.split(',')
      // Consul's own contexts have semicolons between them.
      const items = listed.flatMap((item) => (parseLocation(item.trim()).scheme === 'consul' ? item : item.split(';')))
      for (const item of items.map((text) => text.trim()).filter(Boolean)) {
        if (property === properties[index]) this.unnamedSchemes.add(parseLocation(item).scheme)
        else imports.push(await this.#import(parseLocation(item), placeOf(property)))
      }
    }
    return imports
  }

  async #import(location: Location, place: Place): Promise<Import> {
    const found: Import = { location, place, documents: [], stems: [], later: [] }
    if (++this.#imports > MAX_IMPORTS)
      throw new ConfigFileError({ ...place, message: `is one of more than ${MAX_IMPORTS} imports` })
    if (!LOCAL_SCHEMES.includes(location.scheme)) return found
    const { paths, format } = pathsOf(location, place.file, { working: this.#roots.folder, classpath: this.classpath })
    try {
      for (const path of paths) if (await this.#readInto(found, path, format)) return found
      const message = `imports ${paths[0]}, which does not exist. Put "optional:" before it if that is in order`
      if (!location.optional) this.#missing.push({ ...place, message })
    } catch (error) {
      if (!(error instanceof ConfigFileError)) throw error
      this.#findings.fatal.push(...error.problems)
    }
    return found
  }

  /** Whether there is anything at `path`. */
  async #readInto({ location, documents, stems }: Import, path: string, format: Format | undefined): Promise<boolean> {
    const { read, list } = this.#disk
    if (location.scheme === 'configtree') {
      const layer = await readConfigTree(path, read, list)
      return layer !== undefined && documents.push({ layer }) > 0
    }
    if (path.includes('*'))
      throw new ConfigFileError({ file: path, message: 'has a wildcard. Import each file by name' })
    const isFolder = /[\\/]$/.test(path)
    let exists = isFolder && (await list(path)) !== undefined
    for (const file of isFolder ? withEndings(`${path}application`) : [path]) {
      if (this.#seen.has(resolve(file))) return true
      const found = await this.#readFile(file, format)
      exists ||= found !== undefined
      documents.push(...(found ?? []))
    }
    if (exists) stems.push(isFolder ? `${path}application` : stemOf(path))
    return exists
  }
}

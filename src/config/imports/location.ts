import { dirname, isAbsolute, join } from 'node:path'
import type { Format } from '../formats/parse.js'
import { formatOf } from '../formats/parse.js'

/** One item of `spring.config.import`. */
export interface Location {
  /** `file` for a plain path too. */
  readonly scheme: string
  readonly rest: string
  readonly optional: boolean
  readonly isPlain: boolean
}

export function parseLocation(text: string): Location {
  const written = text.replace(/^optional:/, '')
  const optional = written !== text
  // Polaris alone is imported without a colon.
  if (written === 'polaris') return { scheme: written, rest: '', optional, isPlain: false }
  // One letter is a drive on Windows.
  const [, scheme, rest = written] = /^([a-z][\w-]+):(.*)$/is.exec(written) ?? []
  return { scheme: scheme?.toLowerCase() ?? 'file', rest, optional, isPlain: !scheme }
}

/** Where a location may lie, the likeliest first, and the format that a hint such as `[.yaml]` gives it. */
export function pathsOf(
  { scheme, rest, isPlain }: Location,
  importer: string,
  folders: { readonly working: string; readonly classpath: string },
): { paths: string[]; format: Format | undefined } {
  const [, path = '', hint = ''] = /^(?:\/\/(?=\/))?(.*?)(?:\[(\.\w+)\])?$/s.exec(rest) ?? []
  const beside = dirname(importer)
  const format = formatOf(hint)
  if (scheme === 'classpath') return { paths: [join(folders.classpath, path), join(beside, path)], format }
  if (isAbsolute(path)) return { paths: [path], format }
  // Spring starts from the working directory, which is the file's own folder more often than ours is.
  const starts = isPlain ? [beside] : [folders.working, beside]
  return { paths: starts.map((start) => join(start, path)), format }
}

import { MAX_FILE_BYTES } from '../limits.js'
import type { Layer } from '../properties/property.js'
import { Collector } from './collector.js'
import { readProperties } from './properties.js'
import { readYaml } from './yaml.js'

export const FORMATS = ['yaml', 'json', 'properties'] as const
export type Format = (typeof FORMATS)[number]

export const TOO_LARGE = 'is larger than 1 MiB'

export function formatOf(name: string): Format | undefined {
  const extension = /\.(\w+)$/.exec(name)?.[1]?.toLowerCase()
  return extension === 'yml' ? 'yaml' : FORMATS.find((format) => format === extension)
}

/** Throws `INVALID_CONFIG`. `file` is the name for messages. */
export function parse(text: string, format: Format, file: string): Layer[] {
  const collector = new Collector(file)
  if (text.length > MAX_FILE_BYTES) collector.refuse(TOO_LARGE)
  if (text.includes('\0')) collector.refuse('is not text in UTF-8, UTF-16 or Latin-1')
  const read = format === 'properties' ? readProperties : readYaml
  read(text.replace(/^\ufeff/, '').replace(/\r\n?/g, '\n'), collector)
  return collector.layers
}

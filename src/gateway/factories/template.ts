import type { Span } from '../../support/patterns/path-pattern.js'
import { parsed, scalarText } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import type { Exchange } from '../exchange/exchange.js'
import {
  encodeComponent,
  encodeHeaderText,
  encodePath,
  encodeQueryText,
  encodeSegment,
  headerBytes,
} from '../text/encoding.js'

export type CaptureTemplate = (exchange: Exchange) => string

type Encode = (text: string) => string

/** Text in which `{name}` stands for what a predicate captured. A capture is encoded, so it stays in its place. */
function compileTemplate(
  source: string,
  encodeFixed: Encode,
  encodeCapture: Encode,
  keepSlashes = false,
): CaptureTemplate {
  const parts = source.split(/\{([\w-]+)\}/).map((part, index) => (index % 2 === 0 ? encodeFixed(part) : part))
  const first = parts[0] as string
  return (exchange) => {
    let text = first
    for (let index = 1; index < parts.length; index += 2) {
      const name = parts[index] as string
      const value = exchange.variables[name]
      if (typeof value !== 'string') throw new Error(`No predicate of the route captured ${quote(name)}.`)
      const pieces = keepSlashes && name === exchange.span?.name ? segmentsOf(value, exchange.span) : [value]
      // A span brings its own leading slash.
      if (pieces.length > 1 && text.endsWith('/')) text = text.slice(0, -1)
      text += pieces.map(encodeCapture).join('/') + parts[index + 1]
    }
    return text
  }
}

/** A slash that came encoded stays inside its segment, unless a filter has put another value in the capture's place. */
function segmentsOf(value: string, { segments }: Span): readonly string[] {
  const captured = ['', ...segments]
  return captured.join('/') === value ? captured : value.split('/')
}

export const compileHeaderTemplate = (source: string) => compileTemplate(source, headerBytes, encodeHeaderText)
export const compilePathTemplate = (source: string) => compileTemplate(source, encodePath, encodeSegment, true)

const UNUSABLE = 'is not usable'

export const headerTemplate = parsed(scalarText, compileHeaderTemplate, UNUSABLE)
export const pathTemplate = parsed(scalarText, compilePathTemplate, UNUSABLE)
export const queryTemplate = parsed(
  scalarText,
  (source) => compileTemplate(source, encodeQueryText, encodeComponent),
  UNUSABLE,
)
export const urlTemplate = parsed(
  scalarText,
  (source) => compileTemplate(source, String, encodeComponent, true),
  UNUSABLE,
)

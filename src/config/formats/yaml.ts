// YAML, and JSON as the part of it that it is. No scalar is given a type here, so `1.10` stays as it was written.
import {
  type Alias,
  Composer,
  type CST,
  type Document,
  isAlias,
  isMap,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  type Node,
  Parser,
  type Scalar,
  visit,
  type YAMLError,
  type YAMLMap,
} from 'yaml'
import { quote } from '../../support/text/quote.js'
import { MAX_DEPTH, MAX_DOCUMENTS, MAX_VALUES } from '../limits.js'
import { EMPTY_LIST, EMPTY_TABLE, ROUTE_LIST, type Step, stepsOf, wholeStep } from '../properties/property.js'
import { type Collector, TOO_DEEP, TOO_MANY_DOCUMENTS } from './collector.js'

const NULL = /^(?:|~|null|Null|NULL)$/
const SLASH_COMMENT = /^[ \t]*\/[/*]/
const USE_A_HASH = 'a comment starts with "#"'
/** The parser's stack also holds the document and the scalar being read. */
const MAX_PARSER_STACK = MAX_DEPTH + 2
/** Room for the key, the punctuation and the spaces of every value. */
const MAX_TOKENS = MAX_VALUES * 10

export function readYaml(text: string, collector: Collector): void {
  // Such a comment and the JSON after it may well parse, as one long piece of text.
  if (SLASH_COMMENT.test(text)) collector.refuse(`cannot be parsed: ${USE_A_HASH}`, 1)
  const lines = new LineCounter()
  const lineAt = (offset: number) => lines.linePos(Math.min(offset, text.trimEnd().length)).line
  // The library's own check of duplicate keys takes quadratic time.
  const composer = new Composer({ schema: 'failsafe', uniqueKeys: false })
  const documents = [...composer.compose(tokensOf(text, lines, collector))]

  // Maven's `@project.version@` is not YAML until the build replaces it, but it reads well enough.
  const isBuildToken = ({ code, pos }: YAMLError) => code === 'BAD_SCALAR_START' && text[pos[0]] === '@'
  // Errors after the first mostly follow from it.
  const error = documents.flatMap(({ errors }) => errors).find((each) => !isBuildToken(each))
  if (error) {
    const line = lineAt(error.pos[0])
    collector.refuse(`cannot be parsed: ${causeOf(error, text.split('\n', line).at(-1) ?? '')}`, line)
  }

  for (const document of documents) flatten(document, collector, (node) => lines.linePos(node.range?.[0] ?? 0).line)
}

/** Stops at a limit before the rest of the text is looked at. */
function* tokensOf(text: string, lines: LineCounter, collector: Collector): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine)
  let count = 0
  let documents = 0
  lines.addNewLine(0)
  for (const lexeme of new Lexer().lex(text)) {
    for (const token of parser.next(lexeme)) {
      if (token.type === 'document' && ++documents > MAX_DOCUMENTS) collector.refuse(TOO_MANY_DOCUMENTS)
      yield token
      if (token.type === 'error') return
    }
    if (parser.stack.length > MAX_PARSER_STACK) collector.refuse(TOO_DEEP, lines.lineStarts.length)
    if (++count > MAX_TOKENS) collector.refuse(`has more than ${MAX_VALUES} values`, lines.lineStarts.length)
  }
  yield* parser.end()
}

/** Some of the library's messages end with the text that they are about, which may be a secret. */
function causeOf({ code, message }: YAMLError, line: string): string {
  if (line.includes('\u00a0')) return 'the line has a no-break space; use an ordinary one'
  if (SLASH_COMMENT.test(line)) return USE_A_HASH
  if (code === 'MULTILINE_IMPLICIT_KEY') return 'expected "key: value", with a space after the colon'
  if (code === 'BAD_DQ_ESCAPE') return 'a backslash in double quotes starts an escape; use single quotes'
  if (code === 'TAG_RESOLVE_FAILED') return 'a value that starts with "!" needs quotes'
  return message.replace(/: .*/s, '')
}

function flatten(document: Document, collector: Collector, lineOf: (node: Node) => number): void {
  const targets = aliasTargets(document)

  const resolve = (node: unknown): unknown =>
    isAlias(node)
      ? (targets.get(node) ?? collector.refuse('has an alias without an anchor; quote a leading "*"', lineOf(node)))
      : node

  /** A table's own keys, and then those that it takes from others with `<<`. */
  const entriesOf = (table: YAMLMap, depth: number) => {
    const entries = new Map<string, { line: number; value: unknown }>()
    const merged: unknown[] = []
    for (const pair of table.items) {
      const key = resolve(pair.key)
      const line = lineOf((pair.key ?? table) as Node)
      const name = isScalar(key) ? String(key.value ?? '') : `?${line}`
      if (entries.has(name)) collector.refuse(`has the key ${quote(name)} twice`, line)
      const value = resolve(pair.value)
      if (name === '<<') merged.push(...(isSeq(value) ? value.items.map(resolve) : [value]))
      else entries.set(name, { line, value })
    }
    for (const other of merged) {
      if (!isMap(other)) return collector.refuse('has a "<<" that is not followed by a table', lineOf(table))
      collector.count(depth, lineOf(table))
      for (const [name, entry] of entriesOf(other, depth + 1)) {
        collector.count(depth, entry.line)
        if (!entries.has(name)) entries.set(name, entry)
      }
    }
    return entries
  }

  const walk = (node: unknown, steps: readonly Step[]): void => {
    const line = steps.at(-1)?.line
    if ((node as Node | null)?.tag?.match(/^!./)) collector.refuse('has a tag; quote a leading "!"', line)
    if (isScalar(node)) return collector.add(steps, textOf(node), lineOf(node))
    if (!isMap(node) && !isSeq(node)) return collector.add(steps, null)
    if (node.items.length === 0) return collector.add(steps, isSeq(node) ? EMPTY_LIST : EMPTY_TABLE)
    collector.count(steps.length, line)
    if (isSeq(node)) {
      for (const [index, item] of node.items.entries()) {
        walk(resolve(item), [...steps, wholeStep(index, lineOf(item as Node))])
      }
    } else {
      for (const [name, entry] of entriesOf(node, steps.length)) {
        walk(entry.value, [...steps, ...stepsOf(name, entry.line)])
      }
    }
  }

  const { contents } = document
  if (!contents || (isScalar(contents) && textOf(contents) === null)) return
  if (isSeq(contents) && contents.items.every((item) => isMap(item) && item.has('uri'))) {
    collector.startLayer()
    return walk(contents, [wholeStep(ROUTE_LIST, lineOf(contents))])
  }
  if (!isMap(contents)) collector.refuse('must hold keys and values', lineOf(contents))
  collector.startLayer()
  if (contents.items.length > 0) walk(contents, [])
}

function textOf({ value, type, tag }: Scalar): string | null {
  const text = String(value ?? '')
  return (type ?? 'PLAIN') === 'PLAIN' && !tag && NULL.test(text) ? null : text
}

function aliasTargets(document: Document): Map<Alias, Node | undefined> {
  const anchors = new Map<string, Node>()
  const targets = new Map<Alias, Node | undefined>()
  visit(document, {
    Node(_, node) {
      if (isAlias(node)) targets.set(node, anchors.get(node.source))
      else if (node.anchor) anchors.set(node.anchor, node)
    },
  })
  return targets
}

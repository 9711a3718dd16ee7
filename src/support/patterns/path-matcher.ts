import * as v from 'valibot'
import { text } from '../schema.js'
import { messageOf } from '../thrown.js'
import { compilePathPattern, splitPath } from './path-pattern.js'

export const pathPatternSchema = v.pipe(
  text,
  v.rawCheck(({ dataset, addIssue }) => {
    try {
      if (dataset.typed) compilePathPattern(dataset.value)
    } catch (error) {
      addIssue({ message: `is not a path pattern: ${messageOf(error)}` })
    }
  }),
)

/** Gives the first of the patterns that matches a path. */
export function pathMatcher(sources: readonly string[]): (path: string | undefined) => string | undefined {
  const patterns = sources.map((source) => compilePathPattern(source))
  return (path) => {
    if (path === undefined || patterns.length === 0) return undefined
    const segments = splitPath(path)
    return patterns.find((pattern) => pattern.match(segments))?.source
  }
}

import { expect, it } from 'vitest'
import { mayBacktrack } from '../../../src/gateway/text/backtracking.js'
import { recordingLogger } from '../../support/logger.js'
import { idleGateway, route } from '../support.js'

it.each([
  /^(a+)+$/,
  /^(a|aa)+$/,
  /^(a|a)*b/,
  /^(\w+\s?)*$/,
  /^(.*a){12}$/,
  /^(.+)+$/,
  /^(?:\w{1,20}\s?){1,8}$/,
  /^(?:a|a?){25}b/,
  /^.*a.*b$/,
  /^\d+\d+x/,
  /^(?=(a+)+$)/,
  /^a+A+b/i,
  /(.*)\.html/,
  /\s+$/,
])('%s may backtrack', (regex) => expect(mayBacktrack(regex)).toBe(true))

it.each([
  /^\d+$/,
  /^ch.p$/,
  /^a+A+b/,
  /^(.*)\.html$/,
  /^.*Mobile.*$/,
  /^(\w+\.)*\w+$/,
  /^10\.\d+\.\d+\.\d+$/,
  /^(\d{1,3}\.){3}\d{1,3}$/,
  /^Bearer [\w-]+\.[\w-]+\.[\w-]+$/,
  /\/api\/?(?<rest>.*)/,
  /\/api(?<rest>\/?.*)/,
  /\/(?<service>[^/]+)\/(?<rest>.*)/,
  /password=[^&]+/,
  /^\/(?!admin).*/,
])('%s does not', (regex) => expect(mayBacktrack(regex)).toBe(false))

it.each([
  [route('no://op', 'Header=x-a, (a+)+'), 1],
  [route('no://op', 'Path=/{a:(a+)+}'), 1],
  [route('no://op', 'Host={a:(a+)+}.test'), 1],
  [route('no://op', [], 'RewritePath=(.*)/x, /y'), 1],
  [route('no://op', ['Path=/{a}-{b}-{c:\\d+}.csv', 'Query=q, .*a.*'], 'RewritePath=/api/(?<rest>.*), /y'), 0],
])('warns of %j %i time(s)', (definition, warnings) => {
  const logger = recordingLogger()
  idleGateway({ routes: [definition] }, { logger })
  expect(logger.lines.filter((line) => line.includes('can backtrack'))).toHaveLength(warnings)
})

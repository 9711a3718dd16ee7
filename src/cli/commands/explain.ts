import { parseArgs } from 'node:util'
import type { Explanation } from '../../engine/explain.js'
import { UsageError } from '../command.js'
import { CONFIG_FLAGS, CONFIG_USAGE, openBalancer } from '../config-files.js'
import { printable } from '../terminal.js'

export const usage = `Usage: evenkeel explain <url> [options]

Shows which instances each stage would keep and drop for a request, and why. Nothing is sent.

${CONFIG_USAGE}
  -H, --header <header>  Such as "gray: true"; may be repeated
  -X, --method <method>  Default GET

Exits with 1 if discovery fails or no instance is left.`

const FLAGS = {
  ...CONFIG_FLAGS,
  header: { type: 'string', short: 'H', multiple: true },
  method: { type: 'string', short: 'X', default: 'GET' },
} as const

export async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseArgs({ args, options: FLAGS, allowPositionals: true })
  const [given] = positionals
  const url = given?.includes('://') ? given : `http://${given}`
  if (positionals.length !== 1 || !URL.canParse(url)) throw new UsageError('Give one URL, such as http://orders/items.')
  const request = { method: values.method.toUpperCase(), headers: headersOf(values.header ?? []) }

  const lb = await openBalancer(values)
  try {
    const explanation = await lb.explain(url, request)
    console.log(values.json ? JSON.stringify(explanation, null, 2) : linesOf(explanation).map(printable).join('\n'))
    return explanation.serviceId === undefined || explanation.candidates.length > 0 ? 0 : 1
  } finally {
    await lb.close()
  }
}

function headersOf(lines: readonly string[]): Headers {
  try {
    return new Headers(lines.map((line) => line.split(/:(.*)/s, 2)))
  } catch {
    // The runtime's message would repeat the value, which may be a secret.
    throw new UsageError('A header must look like "name: value", in Latin-1 and on one line.')
  }
}

function linesOf({ serviceId, stages, candidates, strategy }: Explanation): string[] {
  if (serviceId === undefined) return ['That is an ordinary host: the request would be sent to it untouched.']
  const width = Math.max(...stages.map(({ name }) => name.length))
  const names = candidates.map(({ instanceId }) => instanceId).join(', ')
  return [
    ...stages.flatMap(({ name, kept, dropped }) => [
      `${name.padEnd(width)}  keeps ${kept.length} of ${kept.length + dropped.length}`,
      ...dropped.map(({ instance, reason }) => `${' '.repeat(width)}  drops ${instance.instanceId}: ${reason}`),
    ]),
    candidates.length > 0 ? `${strategy} chooses from: ${names}` : `No instance of ${serviceId} is left.`,
  ]
}

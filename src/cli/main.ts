#!/usr/bin/env node
import { readFileSync } from 'node:fs'
import { hintFor } from '../support/text/nearest.js'
import { quote } from '../support/text/quote.js'
import { codeOf, messageOf } from '../support/thrown.js'
import { type Command, UsageError } from './command.js'

const COMMANDS = new Map([
  ['demo', 'Show balancing, a canary, a crash and a zone failover on local backends'],
  ['check', 'Check a configuration file'],
  ['instances', 'List the instances of a service'],
  ['explain', 'Show where a request would go, and why'],
  ['gateway', 'Serve the routes of a configuration file'],
])

const HELP = `Usage: evenkeel <command> [options]

${[...COMMANDS].map(([name, summary]) => `  ${name.padEnd(11)}${summary}`).join('\n')}

Run "evenkeel <command> --help" for its options.
Exit codes: 0 success, 1 failure, 2 wrong usage.`

const SHARED_WITH_VALUE = ['-c', '--config', '-p', '--profile', '--code']

/** The shared options may stand before the command, as in `evenkeel -c app.yml instances orders`. */
function findCommand(args: readonly string[]): number {
  return args.findIndex((arg, index) => !arg.startsWith('-') && !SHARED_WITH_VALUE.includes(args[index - 1] ?? ''))
}

async function main(args: string[]): Promise<number> {
  const position = findCommand(args)
  const name = args[position]
  const wantsHelp = args.includes('--help') || args.includes('-h')
  if (name === undefined) {
    if (args.includes('--version')) return print(version())
    if (wantsHelp) return print(HELP)
    throw new UsageError(HELP)
  }
  if (!COMMANDS.has(name))
    throw new UsageError(`${quote(name)} is not a command${hintFor(name, COMMANDS.keys()) || `.\n\n${HELP}`}`)

  // Loaded on demand, so that each command starts as fast as its own imports allow.
  const command: Command = await import(`./commands/${name}.js`)
  if (wantsHelp) return print(command.usage)
  try {
    return await command.run(args.toSpliced(position, 1))
  } catch (error) {
    const misused = error instanceof UsageError || codeOf(error)?.startsWith('ERR_PARSE_ARGS')
    throw misused ? new UsageError(`${messageOf(error)}\n\n${command.usage}`) : error
  }
}

function print(text: string): number {
  console.log(text)
  return 0
}

function version(): string {
  return JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')).version
}

// A reader such as `head` may close the pipe early.
process.stdout.on('error', (error) => process.exit(codeOf(error) === 'EPIPE' ? 0 : 1))

process.exitCode = await main(process.argv.slice(2)).catch((error) => {
  console.error(messageOf(error))
  return error instanceof UsageError ? 2 : 1
})

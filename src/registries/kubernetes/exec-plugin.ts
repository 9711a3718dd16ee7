import { execFile } from 'node:child_process'
import { resolve } from 'node:path'
import { promisify } from 'node:util'
import { isRecord } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { parseFlag } from '../../support/text/relaxed-binding.js'
import { codeOf } from '../../support/thrown.js'
import { type ApiAccess, type ApiCredentials, setupFault } from './access.js'

const TIME_LIMIT = 60_000
const MAX_OUTPUT_BYTES = 1024 * 1024
/** So that credentials do not expire on their way to the server. */
const EXPIRY_MARGIN = 10_000

type Issued = ApiCredentials & { readonly renewAt: number }

/** Runs a kubeconfig's credential plugin once, however many wait, and again when its answer has expired or been refused. */
export function execCredentials(
  exec: Record<string, unknown>,
  folder: string,
  cluster: object,
): ApiAccess['credentials'] {
  let held: Issued | undefined
  let running: Promise<Issued> | undefined
  return async (refused) => {
    if (held && held !== refused && Date.now() < held.renewAt) return held
    running ??= run(exec, folder, cluster).finally(() => {
      running = undefined
    })
    held = await running
    return held
  }
}

async function run(exec: Record<string, unknown>, folder: string, cluster: object): Promise<Issued> {
  const command = String(exec.command ?? '')
  const fault = (what: string) => setupFault(`the credential plugin ${quote(command)} ${what}`)
  if (exec.interactiveMode === 'Always') throw fault('needs a terminal')
  const spec = { interactive: false, ...(parseFlag(String(exec.provideClusterInfo)) && { cluster }) }
  const variables = [exec.env].flat().flatMap((each) => (isRecord(each) ? [[each.name, each.value ?? '']] : []))
  const env = {
    ...process.env,
    ...Object.fromEntries(variables),
    KUBERNETES_EXEC_INFO: JSON.stringify({ apiVersion: exec.apiVersion, kind: 'ExecCredential', spec }),
  }
  const program = /[/\\]/.test(command) ? resolve(folder, command) : command
  const args = [exec.args ?? []].flat().map(String)
  let status: Record<string, string | undefined>
  try {
    const finished = promisify(execFile)(program, args, { env, timeout: TIME_LIMIT, maxBuffer: MAX_OUTPUT_BYTES })
    finished.child.stdin?.end()
    status = Object(JSON.parse((await finished).stdout).status)
  } catch (error) {
    // Neither its output nor its arguments are repeated: both may hold secrets.
    if (error instanceof SyntaxError) throw fault('printed something that is not JSON')
    if (codeOf(error) === 'ENOENT') throw fault(`is not installed. ${exec.installHint ?? ''}`.trim())
    throw fault(`failed with ${Object(error).code ?? Object(error).signal}. Run kubectl to see why`)
  }
  const { token, clientCertificateData: cert, clientKeyData: key, expirationTimestamp = '' } = status
  if (!token && !cert) throw fault('gave neither a token nor a certificate')
  return { token, cert, key, renewAt: Date.parse(expirationTimestamp) - EXPIRY_MARGIN || Number.POSITIVE_INFINITY }
}

import { readFile } from 'node:fs/promises'
import { EvenkeelError } from '../../core/errors.js'
import type { TlsSettings } from '../../support/net/tls.js'
import { unicodeEncodingOf } from '../../support/text/encoding.js'
import { codeOf } from '../../support/thrown.js'

export interface ApiCredentials {
  readonly token?: string | undefined
  readonly cert?: string | Buffer | undefined
  readonly key?: string | Buffer | undefined
}

/** Where an API server is, and how to be let in. */
export interface ApiAccess {
  readonly url: URL
  readonly tls: TlsSettings
  /** Our own. */
  readonly namespace: string
  /** Set in a pod. */
  readonly pod?: string | undefined
  /** Asked for each request. `refused` are those that have just got a 401. */
  credentials(refused?: ApiCredentials): Promise<ApiCredentials>
}

export function setupFault(message: string): EvenkeelError {
  return new EvenkeelError('INVALID_CONFIG', `Kubernetes cannot be reached: ${message}`)
}

/** `what` names the file in an error. */
export async function readText(path: string, what: string): Promise<string> {
  const bytes = await readFile(path).catch((error) => {
    throw setupFault(`${what} ${path} cannot be read (${codeOf(error)})`)
  })
  return new TextDecoder(unicodeEncodingOf(bytes)).decode(bytes).trim()
}

/** The kubelet replaces a token long before it expires, so the file is read each time. */
export const tokenIn = (path: string) => async (): Promise<ApiCredentials> => ({
  token: await readText(path, 'the token file'),
})

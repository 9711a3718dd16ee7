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
  /** Asked for each request, since a cluster's authority is rotated. A `ca` in `tls` wins. */
  authority?(): Promise<string | undefined>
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

/** Reads it now, and again for each request. While its file is being replaced, the last content stands. */
export async function rereading(read: () => Promise<string | undefined>): Promise<() => Promise<string | undefined>> {
  let last = await read()
  return async () => {
    last = (await read().catch(() => undefined)) || last
    return last
  }
}

/** The kubelet replaces a token long before it expires, so the file is read each time. */
export const tokenIn = (path: string) => async (): Promise<ApiCredentials> => ({
  token: await readText(path, 'the token file'),
})

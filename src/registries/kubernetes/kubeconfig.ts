import { dirname, resolve } from 'node:path'
import { parseDocument } from 'yaml'
import { isRecord } from '../../support/schema.js'
import { quote } from '../../support/text/quote.js'
import { parseFlag } from '../../support/text/relaxed-binding.js'
import { type ApiAccess, readText, rereading, setupFault, tokenIn } from './access.js'
import { execCredentials } from './exec-plugin.js'
import { parseApiUrl } from './options.js'

/** Passing over one of these would connect in another way, or as someone else, than the file says. */
const IMPERSONATION = ['as', 'as-uid', 'as-groups']
const UNSUPPORTED = ['proxy-url', 'auth-provider', 'username', ...IMPERSONATION]
const EXEC_EXTENSION = 'client.authentication.k8s.io/exec'

interface ConfigFile {
  readonly path: string
  readonly data: Record<string, unknown>
  /** With numbers and booleans, for what is only passed on. */
  readonly typed: () => Record<string, unknown>
}

/** A cluster, a user or a context. Its paths start from the folder of its file. */
class Section {
  readonly fields: Record<string, unknown>
  readonly folder: string

  constructor(fields: Record<string, unknown>, file: string, refused: readonly string[]) {
    const unsupported = refused.find((key) => String(fields[key] ?? '') !== '')
    if (unsupported)
      throw setupFault(`${file} has ${unsupported}, which is not supported. Use a token, a certificate or exec`)
    this.fields = fields
    this.folder = dirname(resolve(file))
  }

  text(key: string): string | undefined {
    const value = this.fields[key]
    return typeof value === 'string' && value !== '' ? value : undefined
  }

  path(key: string): string | undefined {
    const path = this.text(key)
    return path && resolve(this.folder, path)
  }

  async pem(key: string): Promise<string | undefined> {
    const [data, path] = [this.text(`${key}-data`), this.path(key)]
    return data ? Buffer.from(data, 'base64').toString() : path && readText(path, `the ${key}`)
  }
}

/** Of several files, the first that defines a name wins. */
export async function accessFrom(paths: readonly string[], wanted: string | undefined): Promise<ApiAccess> {
  const files = await Promise.all(paths.map(readConfig))
  const find = (kind: 'context' | 'cluster' | 'user', name: string | undefined, refused = UNSUPPORTED) => {
    for (const { path, data } of files) {
      const entry = [data[`${kind}s`]].flat().find((each) => isRecord(each) && each.name === name)
      if (isRecord(entry)) return new Section(Object(entry[kind]), path, refused)
    }
    throw setupFault(`${paths.join(' or ')} has no ${kind} ${quote(name ?? '')}`)
  }
  const current = wanted ?? files.map(({ data }) => data['current-context']).find(Boolean)
  if (!current) throw setupFault(`${paths.join(' or ')} has no current-context. Give the option context`)
  const context = find('context', String(current))
  const cluster = find('cluster', context.text('cluster'))
  const url = parseApiUrl(cluster.text('server') ?? '')
  if (!url) throw setupFault(`the server of the context ${quote(String(current))} is not a URL`)
  // kubectl sends no credentials in plain text, but does impersonate there.
  const isPlain = url.protocol === 'http:'
  const user = context.text('user') && find('user', context.text('user'), isPlain ? IMPERSONATION : UNSUPPORTED)
  const authority = await rereading(() => cluster.pem('certificate-authority'))
  const ca = await authority()
  const servername = cluster.text('tls-server-name')
  const skipsCheck = parseFlag(cluster.text('insecure-skip-tls-verify') ?? '') === true
  if (ca && skipsCheck && !isPlain)
    throw setupFault(
      `the cluster of the context ${quote(String(current))} has both a certificate-authority and insecure-skip-tls-verify. Remove one`,
    )
  const described = {
    server: cluster.text('server'),
    'tls-server-name': servername,
    'insecure-skip-tls-verify': skipsCheck,
    'certificate-authority-data': ca && Buffer.from(ca).toString('base64'),
    config: execConfigOf(files, context.text('cluster')),
  }
  return {
    url,
    tls: {
      ...(servername && { servername }),
      ...(skipsCheck && { rejectUnauthorized: false }),
    },
    authority,
    namespace: context.text('namespace') ?? 'default',
    credentials: user && !isPlain ? credentialsOf(user, described) : async () => ({}),
  }
}

function execConfigOf(files: readonly ConfigFile[], cluster: string | undefined): unknown {
  for (const { data, typed } of files) {
    const index = [data.clusters].flat().findIndex((each) => isRecord(each) && each.name === cluster)
    if (index < 0) continue
    const extensions = [Object([typed().clusters].flat()[index]).cluster?.extensions].flat()
    return extensions.find((each) => each?.name === EXEC_EXTENSION)?.extension
  }
  return undefined
}

function credentialsOf(user: Section, cluster: object): ApiAccess['credentials'] {
  const [token, tokenFile] = [user.text('token'), user.path('tokenFile')]
  const hasOwn = token ?? tokenFile ?? user.text('client-certificate') ?? user.text('client-certificate-data')
  if (isRecord(user.fields.exec) && !hasOwn) return execCredentials(user.fields.exec, user.folder, cluster)
  return async () => ({
    ...(tokenFile
      ? await tokenIn(tokenFile)().catch((error) => (token ? { token } : Promise.reject(error)))
      : { token }),
    cert: await user.pem('client-certificate'),
    key: await user.pem('client-key'),
  })
}

async function readConfig(path: string): Promise<ConfigFile> {
  const text = (await readText(path, 'the kubeconfig')).replace(/\r\n?/g, '\n')
  // Every value stays text, as a namespace may well be called 007.
  const document = parseDocument(text, {
    schema: 'failsafe',
    customTags: ['null'],
    uniqueKeys: false,
  })
  const [error] = document.errors
  // The parser's own message would quote the line, which may hold a token.
  if (error) throw setupFault(`${path} is not valid YAML at line ${error.linePos?.[0].line}`)
  const typed = () => Object(parseDocument(text, { uniqueKeys: false }).toJS())
  return { path, data: Object(document.toJS()), typed }
}

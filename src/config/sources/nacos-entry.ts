import { createHash } from 'node:crypto'
import type { Environment } from '../../core/environment.js'
import { pollEvery } from '../../discovery/polling.js'
import { textOf } from '../../registries/adapter/answers.js'
import { type NacosConnection, NacosRejection } from '../../registries/nacos/connection.js'
import type { NacosConnectionSettings } from '../../registries/nacos/options.js'
import { NacosTransport } from '../../registries/nacos/transport.js'
import { Observable, type Subscription } from '../../support/rx.js'

interface EntrySettings extends NacosConnectionSettings {
  readonly dataId: string
  readonly group: string
  readonly namespace: string
  readonly interval: number
}

type EntryKey = Readonly<Record<'dataId' | 'group' | 'tenant', string>>

/** `undefined` while there is no such entry. */
type Content = string | undefined

interface Version {
  readonly content: Content
  readonly md5: string
}

/** The least for which the server holds a listener's request. */
const LONG_POLL = 10_000
const NOT_FOUND = 300
/** The server is writing the entry, and will push when it has finished. */
const BEING_WRITTEN = 400

/** The entry's content, and then each change. It fails when the server is lost. */
export function watchEntry(settings: EntrySettings, environment: Environment): Observable<Content> {
  const { dataId, group, namespace, interval } = settings
  // Before server 3, the store knows the public namespace only by the empty name.
  const key = { dataId, group, tenant: namespace === 'public' ? '' : namespace }

  return new Observable((subscriber) => {
    const transport = new NacosTransport('config', settings, environment)
    let known: Version | undefined
    const observer = {
      next(version: Version) {
        const isNew = !known || known.content !== version.content
        known = version
        if (isNew) subscriber.next(version.content)
      },
      error: (cause: unknown) => subscriber.error(cause),
    }

    const overGrpc = (connection: NacosConnection) =>
      new Observable<Version>((versions) => {
        let polling: Subscription | undefined
        const error = (cause: unknown) => versions.error(cause)
        // Starting afresh drops the answer to an earlier question, which could otherwise arrive last.
        const askNow = (isAnnounced: boolean) => {
          let rounds = 0
          const ask = () => askOverGrpc(connection, key, known, isAnnounced && rounds++ === 0)
          polling?.unsubscribe()
          polling = pollEvery(interval, environment, ask).subscribe({ next: (each) => versions.next(each), error })
        }
        askNow(false)
        versions.add(
          connection.pushes.subscribe({
            next: ({ type }) => type === 'ConfigChangeNotifyRequest' && askNow(true),
            error,
          }),
        )
        return () => polling?.unsubscribe()
      })
    const overHttp = pollEvery(interval, environment, (signal) =>
      askOverHttp(transport, key, known, settings.timeout, signal),
    )

    transport.protocol().then((protocol) => {
      const versions = protocol === 'http' ? overHttp : transport.overConnection(overGrpc)
      if (!subscriber.closed) subscriber.add(versions.subscribe(observer))
    }, observer.error)
    return () => void transport.close()
  })
}

function versionOf(content: Content, md5?: unknown): Version {
  if (content === undefined) return { content, md5: '' }
  return { content, md5: typeof md5 === 'string' ? md5 : createHash('md5').update(content).digest('hex') }
}

async function askOverHttp(
  transport: NacosTransport,
  key: EntryKey,
  known: Version | undefined,
  timeout: number,
  signal: AbortSignal,
): Promise<Version> {
  if (known) {
    const fields = [key.dataId, key.group, known.md5, ...(key.tenant ? [key.tenant] : [])]
    const { status, text } = await transport.http({
      method: 'POST',
      path: '/v1/cs/configs/listener',
      // The server checks the user's rights against this, and not against the tenant in the form.
      query: key.tenant ? { tenant: key.tenant } : undefined,
      headers: { 'long-pulling-timeout': String(LONG_POLL) },
      form: { 'Listening-Configs': `${fields.join('\x02')}\x01` },
      timeout: LONG_POLL + timeout,
      signal,
    })
    if (status === 200 && text.trim() === '') return known
  }
  const answer = await transport.http({ method: 'GET', path: '/v1/cs/configs', query: key, signal })
  return versionOf(answer.status === 404 ? undefined : textOf('Nacos', answer))
}

/** Listens before it reads, so that no change falls between the two. The server's answer says whether there is one. */
async function askOverGrpc(
  connection: NacosConnection,
  key: EntryKey,
  known: Version | undefined,
  isAnnounced: boolean,
): Promise<Version> {
  const configListenContexts = [{ ...key, md5: known?.md5 ?? '' }]
  const { changedConfigs } = await connection.request('ConfigBatchListenRequest', {
    listen: true,
    configListenContexts,
  })
  if (known && !isAnnounced && !Object(changedConfigs).length) return known
  try {
    const { content, md5 } = await connection.request('ConfigQueryRequest', key)
    return versionOf(String(content ?? ''), md5)
  } catch (error) {
    if (error instanceof NacosRejection && error.errorCode === NOT_FOUND) return versionOf(undefined)
    if (error instanceof NacosRejection && error.errorCode === BEING_WRITTEN && known?.content !== undefined)
      return known
    throw error
  }
}

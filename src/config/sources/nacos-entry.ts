import { createHash } from 'node:crypto'
import type { Environment } from '../../core/environment.js'
import { Observable, type Subscription } from '../../core/rx.js'
import { textOf } from '../../registries/adapter/answers.js'
import { pollEvery } from '../../registries/adapter/poll-every.js'
import { type NacosConnection, NacosRejection } from '../../registries/nacos/connection.js'
import type { NacosConnectionSettings } from '../../registries/nacos/options.js'
import { NacosTransport } from '../../registries/nacos/transport.js'

interface EntrySettings extends NacosConnectionSettings {
  readonly dataId: string
  readonly group: string
  readonly namespace: string
  readonly interval: number
}

type EntryKey = Readonly<Record<'dataId' | 'group' | 'tenant', string>>

/** `undefined` while there is no such entry. */
type Content = string | undefined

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
    const error = (cause: unknown) => subscriber.error(cause)
    let last: { content: Content } | undefined
    let polling: Subscription | undefined

    const next = (content: Content) => {
      if (last && last.content === content) return
      last = { content }
      subscriber.next(content)
    }
    // Starting afresh drops the answer to an earlier question, which could otherwise arrive last.
    const askNow = (ask: (signal: AbortSignal) => Promise<Content>) => {
      polling?.unsubscribe()
      if (!subscriber.closed) polling = pollEvery(interval, environment, ask).subscribe({ next, error })
    }
    const start = async () => {
      if ((await transport.protocol()) === 'http') return askNow((signal) => askOverHttp(transport, key, signal))
      const connection = await transport.connection()
      const ask = () => askOverGrpc(connection, key, last?.content)
      connection.pushes.subscribe({ next: ({ type }) => type === 'ConfigChangeNotifyRequest' && askNow(ask), error })
      askNow(ask)
    }

    start().catch(error)
    return () => {
      polling?.unsubscribe()
      void transport.close()
    }
  })
}

async function askOverHttp(transport: NacosTransport, query: EntryKey, signal: AbortSignal): Promise<Content> {
  const answer = await transport.http({ method: 'GET', path: '/v1/cs/configs', query, signal })
  return answer.status === 404 ? undefined : textOf('Nacos', answer)
}

/** Listens before it reads, so that no change falls between the two. */
async function askOverGrpc(connection: NacosConnection, key: EntryKey, known: Content): Promise<Content> {
  const md5 = known === undefined ? '' : createHash('md5').update(known).digest('hex')
  await connection.request('ConfigBatchListenRequest', { listen: true, configListenContexts: [{ ...key, md5 }] })
  try {
    return String((await connection.request('ConfigQueryRequest', key)).content ?? '')
  } catch (error) {
    if (error instanceof NacosRejection && error.errorCode === NOT_FOUND) return undefined
    if (error instanceof NacosRejection && error.errorCode === BEING_WRITTEN && known !== undefined) return known
    throw error
  }
}

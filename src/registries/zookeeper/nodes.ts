// Reading and watching nodes. A missing node is an answer here, since Curator's parents vanish once they are empty.
import { posix } from 'node:path'
import { Observable } from '../../support/rx.js'
import { codeOf } from '../../support/thrown.js'
import { hasCode, NO_NODE, type Stat, type Watcher } from './client.js'
import type { ZooKeeperSession } from './session.js'

export function unlessMissing(error: unknown): undefined {
  if (hasCode(error, NO_NODE)) return undefined
  throw error
}

/** Also sets a watch, whether or not the node exists. */
export function statOf(session: ZooKeeperSession, path: string): Promise<Stat | null> {
  return session.request(path, (client, done) => client.exists(path, session.watcher, done))
}

export function childrenOf(session: ZooKeeperSession, path: string, watcher?: Watcher): Promise<string[] | undefined> {
  return session.request<string[]>(path, (client, done) => client.getChildren(path, watcher, done)).catch(unlessMissing)
}

/** The children, with a watch for the next change among them or for the node's creation. */
export async function watchedChildrenOf(session: ZooKeeperSession, path: string): Promise<string[]> {
  for (;;) {
    const children = await childrenOf(session, path, session.watcher)
    if (children) return children
    if (!(await statOf(session, path))) return []
  }
}

/**
 * The same for a service's folder, whose creation is seen among its parent's children. A watch cannot be removed, so
 * one on each missing folder would pile up with every unknown name, until they no longer fit in a reconnection.
 */
async function watchedFolder(session: ZooKeeperSession, path: string): Promise<string[]> {
  for (;;) {
    const children = await childrenOf(session, path, session.watcher)
    if (children) return children
    if (!(await watchedChildrenOf(session, posix.dirname(path))).includes(posix.basename(path))) return []
  }
}

/** A node's data, or the refusal to give it. */
export type ChildNode = readonly [path: string, data: Buffer | Error]

/**
 * Makes a reader of the data of a folder's children. It fetches only those that it lacks or that `changed` names, and
 * fails if it is refused all of them.
 */
export function childDataReader(session: ZooKeeperSession, path: string) {
  let known = new Map<string, Buffer | Error>()

  const fetch = (child: string) =>
    session
      .request<Buffer | undefined>(child, (client, done) => client.getData(child, session.watcher, done))
      .then(
        (data) => data ?? Buffer.alloc(0),
        (error: Error) => (codeOf(error) === 'REGISTRY_UNAUTHORIZED' ? error : unlessMissing(error)),
      )

  return async (changed: ReadonlySet<string>): Promise<ChildNode[]> => {
    const children = (await watchedFolder(session, path)).sort().map((name) => `${path}/${name}`)
    // A refusal sets no watch, so nothing would say that it has been lifted.
    const isCurrent = (child: string) => !changed.has(child) && Buffer.isBuffer(known.get(child))
    const data = await Promise.all(children.map((child) => (isCurrent(child) ? known.get(child) : fetch(child))))
    known = new Map(children.flatMap((child, index) => (data[index] ? [[child, data[index]]] : [])))
    const answers = [...known.values()]
    if (answers.length > 0 && !answers.some(Buffer.isBuffer)) throw answers[0]
    return [...known]
  }
}

/**
 * Emits what the reader gives, and again after each watch that fires on a relevant path. Reads never overlap, and
 * each is told what changed since the one before. It fails when the connection is lost.
 */
export function follow<T>(
  open: () => Promise<ZooKeeperSession>,
  isRelevant: (path: string) => boolean,
  readerFor: (session: ZooKeeperSession) => (changed: ReadonlySet<string>) => Promise<T>,
): Observable<T> {
  return new Observable((subscriber) => {
    const fail = (error: unknown) => subscriber.error(error)

    const start = (session: ZooKeeperSession) => {
      const read = readerFor(session)
      let changed = new Set<string>()
      let reading = false
      const catchUp = async () => {
        reading = true
        do {
          const paths = changed
          changed = new Set()
          subscriber.next(await read(paths))
        } while (changed.size > 0 && !subscriber.closed)
        reading = false
      }
      subscriber.add(session.interruptions.subscribe(fail))
      subscriber.add(
        session.changes.subscribe((path) => {
          if (!isRelevant(path)) return
          changed.add(path)
          if (!reading) catchUp().catch(fail)
        }),
      )
      return catchUp()
    }

    open()
      .then((session) => (subscriber.closed ? undefined : start(session)))
      .catch(fail)
  })
}

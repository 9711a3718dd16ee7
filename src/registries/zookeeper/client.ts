// What is used of node-zookeeper-client, which has no typings, and the repairs that it needs.
import type { EventEmitter } from 'node:events'
import type { Socket } from 'node:net'
import { loadPeer } from '../../core/optional-peer.js'

export type Callback<T> = (error: unknown, result: T) => void
export type Watcher = (event: { path: string }) => void

export interface Stat {
  readonly ephemeralOwner: Buffer
  readonly version: number
}

interface Transaction {
  remove(path: string, version: number): Transaction
  create(path: string, data: Buffer, acls: object[], mode: number): Transaction
  commit(callback: Callback<unknown>): void
}

interface ConnectionManager {
  socket?: Socket
  pendingBuffer: Buffer | null
  connectTimeoutHandler?: NodeJS.Timeout
  findNextServer(use: (server: unknown) => void): void
  onSocketData(data: Buffer): void
  onSocketError(error: Error): void
  onSocketClosed(): void
}

export interface ZooKeeperClient extends EventEmitter {
  readonly connectionManager: ConnectionManager
  connect(): void
  close(): void
  addAuthInfo(scheme: string, auth: Buffer): void
  getSessionId(): Buffer
  getSessionTimeout(): number
  exists(path: string, watcher: Watcher | undefined, callback: Callback<Stat | null>): void
  getChildren(path: string, watcher: Watcher | undefined, callback: Callback<string[]>): void
  getData(path: string, watcher: Watcher | undefined, callback: Callback<Buffer | undefined>): void
  setData(path: string, data: Buffer, version: number, callback: Callback<unknown>): void
  create(path: string, data: Buffer | undefined, acls: object[], mode: number, callback: Callback<unknown>): void
  remove(path: string, version: number, callback: Callback<unknown>): void
  transaction(): Transaction
}

export interface ZooKeeperPackage {
  createClient(servers: string, options: { sessionTimeout: number }): ZooKeeperClient
  readonly ACL: Record<'OPEN_ACL_UNSAFE' | 'CREATOR_ALL_ACL' | 'READ_ACL_UNSAFE', object[]>
}

export const PERSISTENT = 0
export const EPHEMERAL = 1

export const NO_NODE = -101
export const NO_AUTH = -102
export const NODE_EXISTS = -110

export const hasCode = (error: unknown, code: number) => (error as { code?: unknown } | undefined)?.code === code

export function loadZooKeeper(): Promise<ZooKeeperPackage> {
  // @ts-expect-error: it has no typings
  return loadPeer('node-zookeeper-client', 'zookeeperDiscovery', () => import('node-zookeeper-client'))
}

/** Makes a client safe to run, and returns the way to stop it in any state, which its own `close()` is not. */
export function harden(client: ZooKeeperClient, onTrouble: (error: unknown) => void): () => void {
  const manager = client.connectionManager
  const { findNextServer, onSocketData, onSocketError, onSocketClosed } = Object.getPrototypeOf(
    manager,
  ) as ConnectionManager
  let stopped = false

  // An error code that the package does not know, or a port that is not ZooKeeper's, would be an uncaught exception.
  manager.onSocketData = (data) => {
    try {
      onSocketData.call(manager, data)
    } catch (error) {
      onTrouble(error)
      manager.socket?.destroy()
    }
  }
  manager.onSocketError = (error) => {
    onTrouble(error)
    onSocketError.call(manager, error)
  }
  manager.onSocketClosed = () => {
    // Half a packet from the old socket would be read as the start of the new one's.
    manager.pendingBuffer = null
    clearTimeout(manager.connectTimeoutHandler)
    onSocketClosed.call(manager)
  }
  manager.findNextServer = (use) => {
    if (!stopped) findNextServer.call(manager, (server) => stopped || use(server))
  }

  return () => {
    stopped = true
    manager.socket?.destroy()
  }
}

// Node has no public way to reach what a server accepted before it was handed to us, so Node's own lists are read, and
// only here. Should a release move one, nothing is found, and the shutdown waits for its timeout instead.
import type { ServerResponse } from 'node:http'
import type { ServerHttp2Session, ServerHttp2Stream } from 'node:http2'
import type { Socket } from 'node:net'

function underSymbol(holder: object, name: string): unknown {
  const key = Object.getOwnPropertySymbols(holder).find(({ description }) => description === name)
  return key && Reflect.get(holder, key)
}

/** Of a server of node:http or node:https. */
export function socketsOf(server: object): Socket[] {
  const list = underSymbol(server, 'http.server.connections') as { all?(): { socket?: Socket | null }[] } | undefined
  return list?.all?.().flatMap(({ socket }) => socket ?? []) ?? []
}

/** The HTTP/1.1 response that is being written to the socket, and its head once that has been. */
export function responseOn(socket: Socket): { response: ServerResponse; head: string } | undefined {
  const response: ServerResponse | null | undefined = Reflect.get(socket, '_httpMessage')
  return response ? { response, head: String(Reflect.get(response, '_header') ?? '') } : undefined
}

/** Of a server of node:http2. There is no way from one of them to its session. */
export function socketsOfH2(server: object): Socket[] {
  const handles: Socket[] = Reflect.get(process, '_getActiveHandles')?.call(process) ?? []
  return handles.filter((handle) => Reflect.get(handle, 'server') === server)
}

/** Before Node 24 a server keeps no list of them. */
export const sessionsOf = (server: object) => [...((underSymbol(server, 'sessions') ?? []) as Set<ServerHttp2Session>)]

export function streamsOf(session: ServerHttp2Session): ServerHttp2Stream[] {
  const state = underSymbol(session, 'state') as { streams?: Pick<Set<ServerHttp2Stream>, 'values'> } | undefined
  return [...(state?.streams?.values() ?? [])]
}

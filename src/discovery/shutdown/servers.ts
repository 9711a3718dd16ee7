// How each kind of server is stopped.
import type { Server, ServerResponse } from 'node:http'
import type { Http2SecureServer, Http2Server, ServerHttp2Session, ServerHttp2Stream } from 'node:http2'
import { EVENT_STREAM_GRACE, isEventStream } from '../../support/net/event-stream.js'
import type { Clock, Timer } from '../../support/time/clock.js'
import { drain } from './drain.js'
import { responseOn, sessionsOf, socketsOf, socketsOfH2, streamsOf } from './open-connections.js'

export type HttpServer = Pick<Server, 'close' | 'closeIdleConnections' | 'closeAllConnections'> &
  Pick<Server, 'prependListener'>
type H2Server = Http2Server | Http2SecureServer

/** A `Server` of @grpc/grpc-js. */
interface GrpcServer {
  tryShutdown(callback: (error?: Error) => void): void
  forceShutdown(): void
}

export type StoppableServer = HttpServer | H2Server | GrpcServer

const EVENT_STREAM_SWEEP = 250

const has = (server: unknown, ...methods: string[]) =>
  methods.every((name) => typeof Object(server)[name] === 'function')
const isGrpc = (server: unknown): server is GrpcServer => has(server, 'tryShutdown', 'forceShutdown')
const isH2 = (server: unknown): server is H2Server => has(server, 'close', 'updateSettings')

export const isStoppable = (server: unknown) =>
  isGrpc(server) || isH2(server) || has(server, 'close', 'closeIdleConnections')

const watched = new WeakMap<object, Set<ServerHttp2Session>>()

/** From now on, each session of an HTTP/2 server that begins or gets a request is known to `stop`. */
export function watchSessions(server: StoppableServer): void {
  if (!isH2(server) || watched.has(server)) return
  const sessions = new Set<ServerHttp2Session>()
  const keep = (session: ServerHttp2Session | undefined) => {
    if (!session || sessions.has(session)) return
    sessions.add(session)
    session.once('close', () => sessions.delete(session))
    if (!server.listening) session.close()
  }
  watched.set(server, sessions)
  ;(server as Http2Server).on('session', keep).on('stream', ({ session }) => keep(session as ServerHttp2Session))
}

/** The server goes on serving, but gets ready to stop. */
export function prepareToStop(server: StoppableServer): void {
  watchSessions(server)
  // A first listener for `request` would change how an HTTP/2 server treats its streams.
  if (isGrpc(server) || (isH2(server) && server.listenerCount('request') === 0)) return
  const http1 = server as HttpServer
  // A caller that is told to hang up cannot send its next request just as the server closes the idle connection.
  // Not by setHeader(), after which writeHead() keeps only the last of a header that its list repeats.
  http1.prependListener('request', (_request, response: ServerResponse) => {
    response.shouldKeepAlive = false
  })
}

/** Stops listening, and lets the requests in flight finish. False if some had to be cut at the timeout. */
export async function stop(server: StoppableServer, timeout: number, clock: Clock): Promise<boolean> {
  if (isGrpc(server)) return stopGrpc(server, timeout, clock)
  const sessions = () => (isH2(server) ? [...new Set([...(watched.get(server) ?? []), ...sessionsOf(server)])] : [])
  let timer: Timer
  const sweepIn = (delay: number) => {
    timer = clock.background(delay, () => {
      sweepIn(EVENT_STREAM_SWEEP)
      endEventStreams(server, sessions().flatMap(streamsOf))
    })
  }
  sweepIn(Math.min(EVENT_STREAM_GRACE, timeout / 2))
  for (const session of sessions()) session.close()
  const drained = await drain(server, timeout, clock).finally(() => timer.cancel())
  if (isH2(server)) for (const socket of socketsOfH2(server)) socket.destroy()
  return drained
}

function stopGrpc(server: GrpcServer, timeout: number, clock: Clock): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = clock.after(timeout, () => {
      resolve(false)
      server.forceShutdown()
    })
    server.tryShutdown(() => {
      timer.cancel()
      resolve(true)
    })
  })
}

function endEventStreams(server: object, streams: readonly ServerHttp2Stream[]): void {
  // Their handlers may write once more before they hear of the end.
  const end = (response: ServerResponse | ServerHttp2Stream) => {
    if (!response.writableEnded) (response as ServerResponse).on('error', () => {}).end()
  }
  for (const { response, head } of socketsOf(server).flatMap((socket) => responseOn(socket) ?? []))
    if (isEventStream(response.req.method, /^content-type:(.*)/im.exec(head)?.[1])) end(response)
  for (const stream of streams) {
    const type = Object.entries(stream.sentHeaders ?? {}).find(([name]) => name.toLowerCase() === 'content-type')
    // A stream does not keep its method, but a GET has no body.
    if (stream.endAfterHeaders && isEventStream('GET', type?.[1])) end(stream)
  }
}

// Tells from a status without headers whether the server can have processed the call. grpc-js has no contract for that,
// so each test asks for positive evidence: should a release change what it says, a call is merely not repeated.

import grpc, { type Channel, type StatusObject } from '@grpc/grpc-js'
import type { ChannelCall } from './types.js'

const REFUSED_STREAM = 'Stream refused by server'
const NO_CONNECTION = 'No connection established'
const TOKEN_FAILED = 'Getting metadata from plugin failed'

/** Whether a call that did have a stream has been seen to name another peer than its channel's target. */
let peerTellsOfStream = false

export function noteAnswered(call: ChannelCall, channel: Channel): void {
  peerTellsOfStream ||= call.getPeer() !== channel.getTarget()
}

/** A server can send any code and details, but its status comes with headers such as `content-type`. */
export const isLocal = ({ metadata }: StatusObject) => Object.keys(metadata.getMap()).length === 0

/** The call's credentials gave no token. */
export const lacksToken = (status: StatusObject) => isLocal(status) && status.details.startsWith(TOKEN_FAILED)

export function isUnprocessed(status: StatusObject, call: ChannelCall, channel: Channel): boolean {
  if (status.code !== grpc.status.UNAVAILABLE || !isLocal(status)) return false
  // HTTP/2 promises it for a refused stream, which is also what becomes of one above a GOAWAY's last id.
  if (status.details === REFUSED_STREAM) return true
  // It got no stream, as when the connection went just before it.
  if (status.details.startsWith(NO_CONNECTION)) return true
  return peerTellsOfStream && call.getPeer() === channel.getTarget()
}

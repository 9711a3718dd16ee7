// grpc-js does not export these by name.
import type { ChannelInterface } from '@grpc/grpc-js'

export type ChannelCall = ReturnType<ChannelInterface['createCall']>
export type CallListener = Parameters<ChannelCall['start']>[1]
export type MessageContext = Parameters<ChannelCall['sendMessageWithContext']>[0]
export type ParentCall = Parameters<ChannelInterface['createCall']>[3]

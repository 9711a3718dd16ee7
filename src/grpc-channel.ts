import type { ChannelCredentials, ChannelInterface, ChannelOptions } from '@grpc/grpc-js'
import * as v from 'valibot'
import { parseOptions } from './core/parse-options.js'
import { BalancedChannel } from './grpc/channel.js'
import { internalsOf } from './http/internals.js'
import type { LoadBalancer } from './load-balancer.js'
import { type CallOptions, callOptionsSchema } from './options/options.js'
import { dictionary, implementing, section, text } from './support/schema.js'

/** The call options apply to every call on the channel. */
export interface GrpcChannelOptions extends CallOptions {
  /** For every instance. Default: TLS with the service's `tls` option for a `secure` instance, and else none. */
  readonly credentials?: ChannelCredentials
  /** Of grpc-js, such as `grpc.max_receive_message_length`. */
  readonly channelOptions?: Readonly<Record<string, string | number>>
}

const optionsSchema = section({
  credentials: implementing<ChannelCredentials>('the ChannelCredentials of @grpc/grpc-js', '_isSecure'),
  channelOptions: dictionary(v.unknown()),
  ...Object.fromEntries(Object.keys(callOptionsSchema.entries).map((key) => [key, v.unknown()])),
})

/** A `channelOverride` for any client of @grpc/grpc-js. Each call is balanced. Throws `INVALID_CONFIG`. */
export function grpcChannel(lb: LoadBalancer, serviceId: string, options: GrpcChannelOptions = {}): ChannelInterface {
  const { engine } = internalsOf(lb)
  parseOptions(text, serviceId, 'service name')
  parseOptions(optionsSchema, options, 'channel options')
  const { credentials, channelOptions = {}, ...overrides } = options
  parseOptions(callOptionsSchema, overrides, 'channel options')
  return new BalancedChannel(engine, serviceId, overrides, { credentials, options: channelOptions as ChannelOptions })
}

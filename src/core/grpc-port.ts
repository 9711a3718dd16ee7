import { serviceError } from './errors.js'
import { authorityOf, type ServiceInstance } from './instance.js'

/** As grpc-spring writes it today, and as it and other starters did. */
export const GRPC_PORT_KEYS = ['gRPC_port', 'gRPC.port']

/** Throws if the instance names a port that is none. */
export function grpcPortOf(instance: ServiceInstance): number {
  const key = GRPC_PORT_KEYS.find((each) => instance.metadata[each] !== undefined)
  if (key === undefined) return instance.port
  const port = Number(instance.metadata[key])
  if (Number.isInteger(port) && port >= 1 && port <= 65535) return port
  const says = `has an instance at ${authorityOf(instance)} whose ${key} is no port. Mend its metadata.`
  throw serviceError('INVALID_INSTANCE', instance.serviceId, says)
}

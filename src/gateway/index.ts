export { GatewayError } from './errors.js'
export { createGateway, type Gateway, type GatewayOptions } from './gateway.js'
export type {
  GatewayAnswer,
  GatewayCaller,
  GatewayExchange,
  GatewayFactory,
  GatewayFilter,
  GatewayPredicate,
  GatewayResponse,
  RouteDefinition,
} from './types.js'

// Which of a Service's ports is called. A slice leaves out those that its pods lack, and has the rest in no order, so
// the name is chosen once for the Service.
import type { SlicePort } from './objects.js'

/** A port for callers, by its `appProtocol` or by a name as Istio would read it. */
const SPEAKS_HTTP = /^(?:https?|kubernetes\.io\/wss?)$/i
const NAMED_FOR_HTTP = /^(?:https?-|web$|api$|rest$)/
/** Often a gRPC port, which answers no HTTP/1.1. */
const HTTP2_ONLY = 'kubernetes.io/h2c'
const FOR_OPERATORS = /metric|prom(?:etheus|\b)|monitor|manage|admin|actuator|health|debug|jmx/

export const tcpPorts = (ports: readonly SlicePort[] | null | undefined) =>
  (ports ?? [])
    .filter(({ port, protocol }) => port && (protocol ?? 'TCP') === 'TCP')
    .map(({ name, port, appProtocol }) => ({ name: name ?? '', port: port as number, appProtocol: appProtocol ?? '' }))

export type TcpPort = ReturnType<typeof tcpPorts>[number]

export const speaksTls = ({ name, appProtocol }: TcpPort) =>
  /^https(?:-|$)/.test(name) || /^(?:https|kubernetes\.io\/wss)$/i.test(appProtocol)

export interface PortWishes {
  /** This service's own option, which must be met. */
  readonly ownPort: string | undefined
  /** From the Service's label, or else the option for all services. */
  readonly preferred: string | undefined
}

/** `declared` are the Service's, if it can be read, and `inSlices` those of all its slices that have endpoints. */
export function choosePortName(
  declared: readonly TcpPort[],
  inSlices: readonly TcpPort[],
  { ownPort, preferred }: PortWishes,
  warn: (message: string) => void,
): string | undefined {
  // Slices that are written by hand need not keep to the Service's names.
  const isDeclared = declared.some(({ name }) => inSlices.some((port) => port.name === name))
  const ports = isDeclared ? declared : inSlices.toSorted((a, b) => a.name.localeCompare(b.name))
  const names = [...new Set(ports.map(({ name }) => name))]
  const known = names.join(', ') || 'none'
  if (ownPort && [...declared, ...inSlices].some(({ name }) => name === ownPort)) return ownPort
  if (ownPort || names.length === 0) return void warn(`has no TCP port ${ownPort ?? 'at all'}; its ports are ${known}`)
  if (names.length === 1) return names[0]
  const forCallers = ports.filter(({ name }) => !FOR_OPERATORS.test(name))
  const clear =
    [preferred, 'https', 'http'].find((name) => name && names.includes(name)) ??
    forCallers.find(({ name, appProtocol }) => SPEAKS_HTTP.test(appProtocol) || NAMED_FOR_HTTP.test(name))?.name ??
    forCallers.find(({ appProtocol }) => appProtocol === HTTP2_ONLY)?.name
  if (clear !== undefined) return clear
  const guess = forCallers[0]?.name ?? names[0]
  warn(`has the ports ${known}, and ${guess} is used. Name one with the option port`)
  return guess
}

// Spring Cloud Kubernetes's discovery client.
import { EMPTY_TABLE } from '../properties/property.js'
import type { PropertyTree } from '../properties/property-tree.js'
import type { OptionWriter } from './option-writer.js'

const NOT_IN_A_POD = 'as in Spring, it counts only in a pod, or with spring.main.cloud-platform: kubernetes'

/** Gives the way to write the source, and its place among the others, if the file asks for it. */
export function carryKubernetes(
  root: PropertyTree,
  writer: OptionWriter,
  { allOff, isOnlySource }: { allOff: boolean; isOnlySource: boolean },
): { order: number; carry(): void } | undefined {
  const family = root.at('spring.cloud.kubernetes')
  const [discovery, client] = [family.at('discovery'), family.at('client')]
  const trigger = discovery.properties.length > 0 ? discovery : family.at('loadbalancer')
  if (trigger.properties.length === 0) return undefined
  if (allOff || [family, discovery].some((each) => each.at('enabled').flag() === false)) return void discovery.accept()
  const platform = root.at('spring.main.cloud-platform').text()?.toLowerCase()
  const isInPod = platform ? platform === 'kubernetes' : root.at('kubernetes.service.host').exists
  if (!isInPod && !isOnlySource && !client.at('master-url').exists) return void trigger.explain(NOT_IN_A_POD)

  const carry = () => {
    const before = writer.properties.length
    const all = discovery.at('all-namespaces')
    if (all.flag()) writer.at('namespace').set('*', all)
    else writer.at('namespace').copyList(discovery.at('namespaces').or(client.at('namespace')))
    writer.copy(client, { 'master-url': 'url', 'oauth-token': 'token', 'ca-cert-file': 'tls.ca' })
    writer.copy(discovery, { 'primary-port-name': 'port', 'include-not-ready-addresses': 'includeNotReady' })
    writer.at('securePorts').copyList(discovery.at('known-secure-ports'))
    for (const [key, value] of discovery.at('service-labels').dottedEntries())
      writer.at('serviceLabels').child(key).set(value.text(), value)
    if (writer.properties.length === before) writer.set(EMPTY_TABLE, trigger)

    for (const key of ['use-endpoint-slices', 'metadata.add-ports', 'metadata.add-pod-labels'])
      discovery.at(key).acceptIf(true)
    discovery.at('filter').explain('expressions are never evaluated. Use service-labels')
    const balancer = family.at('loadbalancer')
    balancer.at('enabled').acceptIf(true)
    if (balancer.at('mode').text()?.toUpperCase() === 'SERVICE') balancer.at('mode').decline('calls always go to pods')
  }
  return { order: discovery.at('order').integer() ?? 0, carry }
}

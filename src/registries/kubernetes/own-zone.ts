import { type KubernetesApi, MissingRight, type ObjectQuery } from './api.js'
import { type ApiObject, ZONE_LABEL } from './objects.js'
import { ALL_NAMESPACES } from './options.js'

/** Our pod's zone, from the first place that we have the right to read: the pod, its node, or the namespace's slices. */
export async function findOwnZone(
  api: KubernetesApi,
  pod: string,
  namespace: string,
  signal: AbortSignal,
): Promise<string | undefined> {
  const first = async <T>(query: ObjectQuery, read: (object: ApiObject) => T | undefined) => {
    let found: T | undefined
    await api
      .list(query, signal, (object) => (found ??= read(object)))
      .catch((error) => {
        if (!(error instanceof MissingRight)) throw error
      })
    return found
  }
  const zoneOf = (object: ApiObject | undefined) => object?.metadata.labels?.[ZONE_LABEL]

  const own = await first({ resource: 'pods', namespace, fieldSelector: `metadata.name=${pod}` }, (object) => object)
  const node = own?.spec?.nodeName
  const ofNode = {
    resource: 'nodes',
    namespace: ALL_NAMESPACES,
    fieldSelector: `metadata.name=${node}`,
    metadataOnly: true,
  } as const
  const besideUs = ({ endpoints }: ApiObject) =>
    endpoints?.find(({ zone, targetRef, nodeName }) => zone && (targetRef?.name === pod || (node && nodeName === node)))
      ?.zone
  return (
    zoneOf(own) ??
    (node ? await first(ofNode, zoneOf) : undefined) ??
    first({ resource: 'endpointslices', namespace }, besideUs)
  )
}

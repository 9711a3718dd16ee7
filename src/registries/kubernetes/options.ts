import * as v from 'valibot'
import { tlsSchema } from '../../support/net/tls.js'
import {
  dictionary,
  flag,
  list,
  oneOrMany,
  port,
  positiveDuration,
  scalarText,
  section,
  strict,
  text,
} from '../../support/schema.js'
import { parseServerUrl, secretToken, timeoutEntry } from '../adapter/options.js'

export const ALL_NAMESPACES = '*'
/** What Kubernetes allows for the name of a namespace or a Service. */
export const DNS_LABEL = /^[a-z\d](?:[a-z\d-]{0,61}[a-z\d])?$/

const NOT_A_NAMESPACE = 'must be the name of a namespace, in lower case'
const namespace = v.pipe(text, v.regex(DNS_LABEL, NOT_A_NAMESPACE))
const namespaceOrAll = v.pipe(
  text,
  v.check((name) => name === ALL_NAMESPACES || DNS_LABEL.test(name), NOT_A_NAMESPACE),
)
const labelText = v.pipe(scalarText, v.regex(/^[\w.-]*$/, 'must be the value of a label'))

export const parseApiUrl = (url: string) => parseServerUrl(url.includes('://') ? url : `https://${url}`, 443)

export const kubernetesOptionsSchema = v.pipe(
  strict({
    url: v.optional(
      v.pipe(
        text,
        v.check((url) => !!parseApiUrl(url), 'must be a URL such as "https://127.0.0.1:6443"'),
      ),
    ),
    token: v.optional(secretToken),
    /** Read for each request. */
    tokenFile: v.optional(text),
    tls: v.optional(tlsSchema),
    kubeconfig: v.optional(text),
    context: v.optional(text),
    /** The folder in which a pod has its token, its namespace and the server's authority. */
    serviceAccount: v.optional(text, '/var/run/secrets/kubernetes.io/serviceaccount'),
    /** Where a plain name is looked for. Default: our own. */
    namespace: v.optional(v.pipe(oneOrMany(namespaceOrAll), v.nonEmpty('must not be empty'))),
    /** A host such as `orders.shop` is a service if its namespace is listed here. */
    otherNamespaces: v.optional(list(namespace), []),
    /** The name of the port, for a Service that has several. */
    port: v.optional(text),
    services: v.optional(dictionary(section({ port: text, secure: flag })), {}),
    securePorts: v.optional(list(port), [443, 8443]),
    serviceLabels: v.optional(dictionary(labelText), {}),
    family: v.optional(v.picklist([4, 6], 'must be 4 or 6')),
    includeNotReady: v.optional(flag, false),
    podLabels: v.optional(flag, true),
    /** Our own pod, for finding our zone. Default in a pod: `POD_NAME`, or else the host name. */
    pod: v.optional(text),
    timeout: timeoutEntry,
    /** How long a watch lasts before it is renewed. */
    wait: v.optional(positiveDuration, '30s'),
  }),
  v.check(
    ({ url, kubeconfig, context }) => !url || !(kubeconfig ?? context),
    'must have a url or a kubeconfig, not both',
  ),
)

export type KubernetesSettings = v.InferOutput<typeof kubernetesOptionsSchema>

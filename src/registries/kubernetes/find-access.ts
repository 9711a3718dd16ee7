import { existsSync } from 'node:fs'
import { homedir, hostname } from 'node:os'
import { delimiter, join } from 'node:path'
import { authorityOf } from '../../core/instance.js'
import { type ApiAccess, readText, rereading, setupFault, tokenIn } from './access.js'
import { type KubernetesSettings, parseApiUrl } from './options.js'

/** What the options say lies over what was found. */
export async function findAccess(settings: KubernetesSettings): Promise<ApiAccess> {
  const { token, tokenFile, tls, pod } = settings
  const found = await locate(settings)
  return {
    ...found,
    tls: { ...found.tls, ...tls },
    pod: pod ?? found.pod,
    credentials: token ? async () => ({ token }) : tokenFile ? tokenIn(tokenFile) : found.credentials,
  }
}

async function locate({ url, kubeconfig, context, serviceAccount }: KubernetesSettings): Promise<ApiAccess> {
  const { KUBECONFIG, KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = '443', POD_NAME } = process.env
  // The pod's own token never goes to an address that the options name.
  if (url) return { url: parseApiUrl(url) as URL, tls: {}, namespace: 'default', credentials: async () => ({}) }
  const named = (KUBECONFIG || join(homedir(), '.kube', 'config')).split(delimiter).filter(Boolean)
  const files = kubeconfig ? [kubeconfig] : named.filter((file) => existsSync(file))
  if (host && !kubeconfig && !context && !(KUBECONFIG && files.length > 0)) {
    return {
      url: new URL(`https://${authorityOf({ host, port: Number(port) })}`),
      tls: {},
      authority: await rereading(() => readText(join(serviceAccount, 'ca.crt'), "the service account's file")),
      namespace: await readText(join(serviceAccount, 'namespace'), "the service account's file"),
      pod: POD_NAME || hostname(),
      credentials: tokenIn(join(serviceAccount, 'token')),
    }
  }
  if (files.length === 0)
    throw setupFault(`this is no pod, and there is no ${named.join(' or ')}. Give kubeconfig, or url and token`)
  return (await import('./kubeconfig.js')).accessFrom(files, context)
}

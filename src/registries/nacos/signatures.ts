// The access keys of a managed Nacos. Each request is signed anew, as Nacos's Java client does it.
import { createHmac } from 'node:crypto'
import { GROUP_SEPARATOR, type NacosConnectionSettings } from './options.js'

export type NacosModule = 'naming' | 'config'

/** Gives what to send with a request that has these fields: headers, or for naming over HTTP, parameters. */
export type Signer = (fields: Readonly<Record<string, unknown>>) => Record<string, string>

export function signerFor(module: NacosModule, settings: NacosConnectionSettings): Signer {
  const { accessKey, secretKey, signatureRegionId: region } = settings
  if (!accessKey || !secretKey) return () => ({})
  return (fields): Record<string, string> => {
    const now = Date.now()
    const sign = (text: string) =>
      createHmac('sha1', region ? keyOfDay(secretKey, region, now) : secretKey)
        .update(text)
        .digest('base64')
    const version = region ? { signatureVersion: 'v4' } : undefined
    if (module === 'naming') {
      const data = [now, ...serviceOf(fields)].join(GROUP_SEPARATOR)
      return { ak: accessKey, data, signature: sign(data), ...version }
    }
    const resource = fields.group ? [fields.tenant, fields.group].filter(Boolean) : []
    return {
      'Spas-AccessKey': accessKey,
      Timestamp: String(now),
      'Spas-Signature': sign([...resource, now].join('+')),
      ...version,
    }
  }
}

/** Over HTTP the name has its group in it already. */
function serviceOf({ serviceName, groupName }: Readonly<Record<string, unknown>>): unknown[] {
  if (serviceName === undefined) return []
  return groupName && !String(serviceName).includes(GROUP_SEPARATOR) ? [groupName, serviceName] : [serviceName]
}

function keyOfDay(secretKey: string, region: string, now: number): string {
  const day = new Date(now).toISOString().slice(0, 10).replaceAll('-', '')
  const derive = (key: Buffer, text: string) => createHmac('sha256', key).update(text).digest()
  return [day, region, 'mse-nacos', 'aliyun_v4_request']
    .reduce(derive, Buffer.from(`aliyun_v4${secretKey}`))
    .toString('base64')
}

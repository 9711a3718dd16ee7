import { scalarText } from '../../support/schema.js'
import { GatewayError } from '../errors.js'
import type { Exchange } from '../exchange/exchange.js'
import { predicate } from '../factories/factory.js'
import { itemsOf } from '../text/header-values.js'

/** `v1`, `1.0` and `1.0.0` are the same version. */
function parseVersion(text: string): number[] | undefined {
  return /^\D*(\d+)(?:\.(\d+))?(?:\.(\d+))?$/
    .exec(text)
    ?.slice(1)
    .map((part) => Number(part ?? 0))
}

function requestedVersion(exchange: Exchange): string | undefined {
  const { headerName, requestParamName, pathSegment, mediaType, mediaTypeParamName, defaultVersion } =
    exchange.settings.version
  const fromMediaType = () =>
    [...itemsOf(exchange.headers, 'accept'), ...itemsOf(exchange.headers, 'content-type')]
      .map((item) => item.split(';').map((part) => part.trim()))
      .filter(([type]) => type?.toLowerCase() === mediaType?.toLowerCase())
      .flatMap((parts) => parts.filter((part) => part.startsWith(`${mediaTypeParamName}=`)))[0]
      ?.replace(/^[^=]*=|"/g, '')
  return (
    (headerName && exchange.header(headerName)) ||
    (requestParamName && exchange.param(requestParamName)) ||
    (mediaType && fromMediaType()) ||
    (pathSegment !== undefined && exchange.segments[pathSegment]) ||
    defaultVersion
  )
}

export const Version = predicate('version', { version: scalarText }, ({ version }, { settings }) => {
  const orLater = version.endsWith('+')
  const wanted = parseVersion(orLater ? version.slice(0, -1) : version)
  const { headerName, requestParamName, mediaType, pathSegment, required, supportedVersions } = settings.version
  const supported = supportedVersions?.map((each) => String(parseVersion(each)))
  if (!wanted) throw new Error('version must be like 1.2 or 1.2+')
  if ((headerName ?? requestParamName ?? mediaType ?? pathSegment) === undefined)
    throw new Error('say where requests carry their version, as with version.header-name')
  return {
    test(exchange) {
      const text = requestedVersion(exchange)
      if (text === undefined && required) throw new GatewayError(400, 'An API version is required.')
      if (text === undefined) return true
      const requested = parseVersion(text)
      if (!requested || supported?.includes(String(requested)) === false)
        throw new GatewayError(400, 'The API version is not valid.')
      const difference = requested.map((part, index) => part - (wanted[index] as number)).find(Boolean) ?? 0
      return orLater ? difference >= 0 : difference === 0
    },
  }
})

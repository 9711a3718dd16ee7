import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { SECRET } from '../../gateway/security/provider.js'
import { scratchFolder } from '../support/server.mjs'

/** A Spring file with one route to `service`, and `rest` under `spring`. */
export function gatewayFile(service, filters, rest) {
  const file = join(scratchFolder('security'), 'application.yml')
  const routes = [{ id: 'all', uri: service.url, predicates: ['Path=/**'], filters }]
  writeFileSync(file, JSON.stringify({ spring: { cloud: { gateway: { server: { webflux: { routes } } } }, ...rest } }))
  return file
}

export const loginKeys = ({ issuer }) => ({
  'security.oauth2.client': {
    'registration.sso': { 'client-id': 'gateway', 'client-secret': SECRET, scope: 'openid,read' },
    'provider.sso.issuer-uri': issuer,
  },
})

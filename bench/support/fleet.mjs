/** A tenth of the instances are canaries, and the rest are spread over three zones. Nothing connects to them. */
export function describeFleet(size) {
  return Array.from({ length: size }, (_, index) => ({
    host: `127.0.${1 + (index % 2)}.${1 + (index % 250)}`,
    port: 10_000 + index,
    metadata: { version: index % 10 === 0 ? 'v2' : 'v1', zone: `dc${index % 3}` },
  }))
}

export const FLEET_OPTIONS = {
  zone: 'dc0',
  defaults: { canary: { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'v2' } }] } },
}

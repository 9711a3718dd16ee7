import { isDeepStrictEqual } from 'node:util'
import type { SecuritySettings } from './security.js'

const lacking = <Item>(items: readonly Item[], among: readonly Item[]) =>
  items.filter((item) => !among.some((other) => isDeepStrictEqual(item, other)))

/** What lets in more callers after a change of the settings than before it. */
export function removedChecks(before: SecuritySettings | false, after: SecuritySettings | false): string[] {
  if (!before) return []
  if (!after) return ['callers are no longer checked at all']
  const [was, is] = [before, after].map(({ oauth2 }) => oauth2.resourceserver.jwt)
  const anyAudience = was?.audiences.length && is?.audiences.length === 0
  const anyAlgorithm = (was?.jwsAlgorithms ?? was?.jwsAlgorithm) && is && !(is.jwsAlgorithms ?? is.jwsAlgorithm)
  // The first rule that fits decides, so one that is put before it may take its place.
  const moved = before.rules.filter((rule, index) => !isDeepStrictEqual(rule, after.rules[index]))
  const gone = lacking(before.rules, after.rules)
  return [
    ...lacking(after.permit, before.permit).map(({ method, path }) => `${[...method, ...path].join(' ')} is open`),
    ...gone.map(({ path }) => `the rule for ${path.join(', ')} is changed or gone`),
    ...(gone.length === 0 && moved[0] ? [`another rule now comes before that for ${moved[0].path.join(', ')}`] : []),
    ...(was?.issuerUri && is && !is.issuerUri ? ["a token's issuer is not checked"] : []),
    ...(anyAudience ? ["a token's audience is not checked"] : []),
    ...(anyAlgorithm ? ["a token's algorithm is not limited"] : []),
  ]
}

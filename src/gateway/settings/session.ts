// The sessions of browser logins, and how they end.
import * as v from 'valibot'
import { lifetime, scalarText, text } from '../../support/schema.js'
import { flagOr, group, looseFlag, looseInteger, looseName, orFalse, relaxed } from './relaxed.js'

/** Spring's keys under `server.reactive.session.cookie`. */
const cookieAttributes = group({
  domain: v.optional(v.pipe(text, v.regex(/^[\w.-]+$/, 'must be a domain such as "shop.example"'))),
  /** Default: the gateway's own. */
  path: v.optional(v.pipe(text, v.regex(/^\/[!-:<-~]*$/, 'must be a path such as "/shop"'))),
  /** Default: whether browsers reach the gateway by https. */
  secure: v.optional(looseFlag),
  httpOnly: flagOr(true),
  sameSite: v.optional(looseName(['Lax', 'Strict', 'None', 'omitted']), 'Lax'),
  partitioned: flagOr(false),
  /** Default: until the browser is closed. */
  maxAge: v.optional(orFalse(lifetime)),
})

const sessionSchema = v.pipe(
  relaxed({
    /** Default: Redis if the gateway has one. */
    store: v.optional(looseName(['memory', 'redis'])),
    /** A session that is unused for this long ends. */
    timeout: v.optional(lifetime, '30m'),
    cookie: v.optional(v.pipe(text, v.regex(/^[\w.-]+$/, 'must be the name of a cookie')), 'SESSION'),
    /** In memory. */
    maxSessions: v.optional(looseInteger(1), 10_000),
    /** A session ends this long after its login, however much it is used. */
    maxAge: v.optional(orFalse(lifetime), false),
    cookieAttributes,
  }),
  v.check(
    ({ cookie, cookieAttributes: { domain, path = '/' } }) => !/^__host-/i.test(cookie) || (!domain && path === '/'),
    'has a __Host- cookie with a domain or a path, which browsers refuse',
  ),
)

export const sessionEntry = v.optional(sessionSchema, {})

export const logoutEntry = group({
  /** Whether the browser is sent on to end its session at the provider. */
  atProvider: flagOr(false),
  /** Where the browser ends up. It takes the variables of a registration's `redirectUri`. */
  redirectUri: v.optional(scalarText),
  /** Whether the provider may report a logout. */
  backChannel: flagOr(true),
})

export type SessionSettings = v.InferOutput<typeof sessionSchema>
export type CookieAttributes = SessionSettings['cookieAttributes']
export type LogoutSettings = v.InferOutput<typeof logoutEntry>

/** Not `instanceof`: Hono replaces the global class, and other libraries bring their own. */
export const isRequest = (input: unknown): input is Request =>
  typeof input === 'object' && typeof (input as Partial<Request> | null)?.url === 'string'

/** The `init` that makes fetch do what `input` and `init` would, with the options of `added` too. */
export function withOptions(input: string | URL | Request, init: RequestInit | undefined, added: object): RequestInit {
  // Any init at all resets a Request's referrer, and an init may be a Request or inherit its fields.
  const kept = isRequest(input) && !init ? { referrer: input.referrer, referrerPolicy: input.referrerPolicy } : init
  // Not a spread: on Node 20, adding a key after one makes an object that is slow to read, and fetch reads many keys.
  if (!kept || Object.getPrototypeOf(kept) === Object.prototype) return Object.assign({}, kept, added)
  return new Proxy(kept, { get: (target, key) => Reflect.get(Object.hasOwn(added, key) ? added : target, key) })
}

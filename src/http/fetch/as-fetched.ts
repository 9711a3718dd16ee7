/** A property, not a WeakMap, so that it is also found through a Proxy around the response. */
const URL_FETCHED = Symbol('url')
type Fetched = Response & { [URL_FETCHED]?: string }

/** The class's own member is asked first, so that whoever has wrapped it or spies on it sees this response too. */
const inherited = <Key extends keyof Response>(response: Response, key: Key): Response[Key] =>
  Reflect.get(Object.getPrototypeOf(response), key, response)

function getter(get: (response: Fetched) => unknown): PropertyDescriptor {
  return {
    configurable: true,
    get(this: Response) {
      return get(this)
    },
  }
}

const method = (value: unknown): PropertyDescriptor => ({ configurable: true, writable: true, value })

const AS_FETCHED = {
  url: getter((response) => inherited(response, 'url') || response[URL_FETCHED]),
  type: getter(() => 'basic'),
  clone: method(function clone(this: Fetched) {
    return asFetched(inherited(this, 'clone').call(this), this[URL_FETCHED] ?? '', this.redirected)
  }),
}
const REDIRECTED = getter(() => true)

const refuse = method(() => {
  throw new TypeError('immutable')
})
const IMMUTABLE = { append: refuse, delete: refuse, set: refuse }

/** Adds what fetch gives a response and its constructor cannot. Each member can be replaced. */
export function asFetched(response: Response, url: string, redirected = false): Response {
  Object.defineProperty(response, URL_FETCHED, { configurable: true, value: url })
  if (redirected) Object.defineProperty(response, 'redirected', REDIRECTED)
  Object.defineProperties(response.headers, IMMUTABLE)
  return Object.defineProperties(response, AS_FETCHED)
}

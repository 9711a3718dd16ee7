import fc from 'fast-check'
import * as v from 'valibot'
import { describe, expect, it } from 'vitest'
import { z } from 'zod'
import { createClient, del, endpoint, get, head, patch, post, put } from '../../src/client/index.js'
import { Template } from '../../src/client/template.js'
import { parseCookies } from '../../src/support/net/cookies.js'
import { balancerFor } from '../support/balancer.js'
import { clientFor, failureOf } from './support.js'

const awkward = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({ unit: fc.constantFrom(...'./\\?#%;,&=+ {}:@é\0\r\n', '..', '%2e', '%2F') }),
)

it('sends each method', async () => {
  const described = [get, head, post, put, patch, del, (path) => endpoint('options', path)]
  const methods = []
  for (const describer of described) methods.push((await (await clientFor(describer('/'))).sent()).method)
  expect(methods).toEqual(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS'])
})

describe('paths', () => {
  it.each([
    ['/orders/{id}', { id: 7 }, '/orders/7'],
    ['orders/{id}/', { id: 9007199254740993n }, '/orders/9007199254740993/'],
    ['/{id}', { id: 'a/b?c#d%e é;' }, '/a%2Fb%3Fc%23d%25e%20%C3%A9%3B'],
    ['/{id}', { id: '../admin' }, '/..%2Fadmin'],
    ['/{id}', { id: '%2e%2e' }, '/%252e%252e'],
    ['/{id}/{other}', { id: '{other}', other: '$&' }, '/%7Bother%7D/%24%26'],
    ['/{name}.{type}', { name: 'a', type: false }, '/a.false'],
    ['/{ids}', { ids: [1, 2] }, '/1%2C2'],
    ['/{code:\\d{3}-\\p{L}?}', { code: '123-é' }, '/123-%C3%A9'],
    ['/cars{;colour}{;year}', { colour: ['red', 'a;b'] }, '/cars;colour=red,a%3Bb'],
    ['/files/{*path}', { path: ['a', 'b/c'] }, '/files/a/b%2Fc'],
    ['/bücher/100%/a%20b?kind=a b', undefined, '/b%C3%BCcher/100%25/a%20b?kind=a%20b'],
    ['', undefined, '/'],
  ])('expands %s with %o', async (template, params, url) => {
    expect((await (await clientFor(get(template))).sent({ params })).url).toBe(url)
  })

  it.each([
    ['/a/{id}', { id: '..' }, `"id" is "..", which a URL's path cannot carry`],
    ['/a/{id}', { id: '.' }, 'cannot carry'],
    ['/a/{id}', { id: '' }, 'cannot carry'],
    ['/a/{id}', { id: '\ud800' }, 'half of a surrogate pair, which a URL cannot carry'],
    ['/a/{id}', { id: ['a,b', 'c'] }, `holds the list's separator ","`],
    ['/a/{*path}', { path: ['b', '..'] }, 'cannot carry'],
    ['/a/{id}', { id: undefined }, '"id" is missing'],
    ['/a/{constructor}', {}, '"constructor" is missing'],
    ['/a/{id}', { id: Number.NaN }, 'must be text, a finite number'],
    ['/a/{id}', { id: {} }, 'must be text'],
    ['/a/{id}', { ids: 1 }, 'no parameter "ids" (did you mean "id"?)'],
    ['/a/{id:\\d+|x}', { id: '1\nx' }, '"id" must match'],
  ])('refuses %s with %o', async (template, params, message) => {
    const { call, server } = await clientFor(get(template))
    const error = await failureOf(call({ params }))
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', serviceId: 'orders' })
    expect(error.message).toMatch(/^orders\.call was not called: /)
    expect(error.message).toContain(message)
    expect(server.received).toEqual([])
  })

  it.each(['/a/{id', '/a/id}', '/a/{}', '/a/../b', '/a/%2E/b', '/a#b', 'http://a/b', '/a?b={c}', '/{a:(}', '/a/{;b}'])(
    'refuses the template %s',
    (template) => {
      const create = () => createClient(balancerFor([]), { service: 'orders', endpoints: { find: get(template) } })
      expect(create).toThrow(`Invalid endpoint "find": path ${JSON.stringify(template)} `)
    },
  )

  it('reads any template, or refuses it', () => {
    const sources = fc.string({ unit: fc.constantFrom(...'{}/.:;*?#%a é\\', '{a}', '{;b}', '{*c}', '%2e') })
    let accepted = 0
    const property = fc.property(sources, (source) => {
      let template
      try {
        template = new Template(source)
      } catch (error) {
        expect(error.message).toMatch(/^(has|must) /)
        return
      }
      if (source.includes(':')) return
      const names = [...template.route.matchAll(/\{[;*]?([^}]+)/g)].map(([, name]) => [name, 'x'])
      const path = template.expand(Object.fromEntries(names)) || '/'
      expect(new URL(`http://host${path}`).pathname).toBe(path)
      accepted += 1
    })
    fc.assert(property, { seed: 7, numRuns: 3000 })
    expect(accepted).toBeGreaterThan(300)
  })

  it('delivers any text as one value of the path, the query and a cookie', async () => {
    const { sent } = await clientFor(get('/a/{value}/b'), { path: 'v1/' })
    const property = fc.asyncProperty(awkward, async (value) => {
      fc.pre(!['', '.', '..'].includes(value))
      const { url, headers } = await sent({ params: { value }, query: { [value]: value }, cookies: { value } })
      const { pathname, searchParams } = new URL(url, 'http://host')
      expect(pathname.split('/').map(decodeURIComponent)).toEqual(['', 'v1', 'a', value, 'b'])
      expect([...searchParams]).toEqual([[value, value]])
      expect(parseCookies(headers.cookie).map(([, text]) => decodeURIComponent(text))).toEqual([value])
    })
    await fc.assert(property, { seed: 7, numRuns: 300 })
  })
})

describe('queries', () => {
  it('drops what is absent and keeps what is empty', async () => {
    const { sent } = await clientFor(get('/?fixed=1'))
    const query = { a: '', b: null, c: undefined, d: [1, null, 2], e: [], f: new Date(0), g: 0 }
    expect((await sent({ query })).url).toBe('/?fixed=1&a=&d=1&d=2&f=1970-01-01T00%3A00%3A00.000Z&g=0')
    expect((await sent({ query: new URLSearchParams('a=1&a=2') })).url).toBe('/?fixed=1&a=1&a=2')
  })

  it.each([
    ['csv', '%2C', ','],
    ['ssv', '%20', ' '],
    ['tsv', '%09', '\t'],
    ['pipes', '%7C', '|'],
  ])('joins lists as %s', async (collectionFormat, encoded, separator) => {
    const { sent } = await clientFor(get('/', { collectionFormat }))
    expect((await sent({ query: { a: [1, 2], b: `x${separator}y`, c: [] } })).url).toBe(
      `/?a=1${encoded}2&b=x${encoded}y`,
    )
    await expect(sent({ query: { a: [`x${separator}y`] } })).rejects.toThrow('a URL cannot carry it')
  })

  it('adds the default parameters that the call does not name', async () => {
    const { sent } = await clientFor(get('/?c=own'), { query: { a: 1, b: [2, 3], c: 4 } })
    expect((await sent()).url).toBe('/?c=own&a=1&b=2&b=3')
    expect((await sent({ query: { a: null, b: 'mine' } })).url).toBe('/?c=own&b=mine')
  })
})

describe('headers and cookies', () => {
  it("lays the call's over the endpoint's over the client's", async () => {
    const headers = { 'X-A': 'client', 'x-b': 'client', 'x-c': 'client', accept: 'client/type', cookie: 'a=1' }
    const { sent } = await clientFor(get('/', { accept: 'endpoint/type' }), { headers })
    const seen = (await sent({ headers: { 'X-B': [1, 2], 'x-a': undefined, 'x-c': null }, cookies: { b: 'x y=/' } }))
      .headers
    expect(seen).toMatchObject({ 'x-a': 'client', 'x-b': '1, 2', accept: 'endpoint/type', cookie: 'b=x%20y=/; a=1' })
    expect(seen).not.toHaveProperty('x-c')
    expect((await sent()).headers).toMatchObject({ 'x-b': 'client', cookie: 'a=1' })
  })

  it.each([
    [{ headers: { a: 'hunter2\r\nb: 2' } }, 'header "a" can carry only Latin-1 text on one line'],
    [{ headers: { a: '日本' } }, 'Latin-1'],
    [{ headers: { 'a b': 1 } }, 'header "a b" has no valid name'],
    [{ cookies: { 'a;b': 1 } }, 'cookie "a;b" has no valid name'],
    [{ query: 'a=1' }, 'query must be an object'],
    [{ parms: {} }, '"parms" is not an argument (did you mean "params"?)'],
    [{ signal: 5 }, 'signal must be an AbortSignal'],
    [7, 'its argument must be an object'],
    [null, 'its argument must be an object'],
  ])('refuses %j', async (args, message) => {
    const error = await failureOf((await clientFor(get('/'))).call(args))
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(message) })
    expect(error.message).not.toContain('hunter2')
  })
})

describe('schemas', () => {
  it('sends their output', async () => {
    const query = z.object({ page: z.number().default(0) })
    const params = v.objectAsync({
      id: v.pipeAsync(
        v.string(),
        v.transformAsync(async (id) => id.trim()),
      ),
    })
    const { sent } = await clientFor(get('/{id}', { query, params }))
    expect((await sent({ params: { id: ' 7 ' } })).url).toBe('/7?page=0')
  })

  it('sends a path parameter that the schema of the others does not know', async () => {
    const { sent } = await clientFor(get('/{shop}/{id}', { params: z.object({ id: z.number() }) }))
    expect((await sent({ params: { shop: 'a', id: 7 } })).url).toBe('/a/7')
  })

  it('names each value that does not fit, without repeating a secret', async () => {
    const body = v.object({ lines: v.array(v.number()), password: v.number() })
    const { call } = await clientFor(post('/', { body }))
    const { message } = await failureOf(call({ body: { lines: [1, 'x'], password: 'hunter2' } }))
    expect(message).toMatch(/body\.lines\[1\]: Invalid type.*; body\.password does not fit its schema\.$/)
    expect(message).not.toContain('hunter2')
  })
})

it('lets an interceptor replace a header in any letter case, and shows the next one it in lower case', async () => {
  const onRequest = [
    ({ headers }) => Object.assign(headers, { Authorization: 'new' }),
    ({ headers }) => Object.assign(headers, { 'x-seen': headers.authorization }),
  ]
  const { sent } = await clientFor(get('/'), { headers: { authorization: 'old' }, onRequest })
  expect((await sent()).headers).toMatchObject({ authorization: 'new', 'x-seen': 'new' })
})

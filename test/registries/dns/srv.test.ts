// The adapter meets a real DNS server in the interop suite. These answers come from a fake, which can fail for one name.
import { expect, it } from 'vitest'
import { srvLookup } from '../../../src/registries/dns/srv.js'

const record = (name, weight = 1, priority = 0) => ({ name, port: 80, weight, priority })
const fakeRecords = (srv, hosts) => ({
  srv: async () => srv,
  addresses: async (name) => hosts[name] ?? Promise.reject(new Error(`ESERVFAIL ${name}`)),
})
const HOSTS = { a: ['127.0.1.1'], b: ['127.0.2.1', '127.0.2.2'], gone: [] }
const weightsOf = async (...srv) =>
  (await srvLookup('orders')(fakeRecords(srv, HOSTS))).map((endpoints) => endpoints.map(({ weight }) => weight))

it("shares a target's weight among its addresses", async () => {
  expect(await weightsOf(record('b', 10), record('a', 20))).toEqual([[20, 5, 5]])
})

it('takes a weight of 0 for "rarely" beside others, and for "equally" on its own', async () => {
  expect(await weightsOf(record('a', 0), record('b', 100))).toEqual([[1, 50, 50]])
  expect(await weightsOf(record('a', 0), record('b', 0))).toEqual([[1, 0.5, 0.5]])
})

it('orders the priorities, and leaves out one whose targets have no address', async () => {
  expect(await weightsOf(record('a', 3, 10), record('b', 4, 9), record('gone', 1, 0))).toEqual([[2, 2], [3]])
})

it('keeps the addresses of a target that fails, and fails when no target answers', async () => {
  const lookUp = srvLookup('orders')
  const srv = [record('a'), record('b')]
  await lookUp(fakeRecords(srv, HOSTS))
  const [endpoints] = await lookUp(fakeRecords(srv, { b: ['127.0.2.9'] }))
  expect(endpoints.map(({ host }) => host)).toEqual(['127.0.1.1', '127.0.2.9'])
  await expect(lookUp(fakeRecords(srv, {}))).rejects.toThrow('ESERVFAIL')
})

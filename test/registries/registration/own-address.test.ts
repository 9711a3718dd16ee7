import { expect, it } from 'vitest'
import { ownAddress } from '../../../src/registries/registration/own-address.js'

// Only data: nothing connects to these addresses.
const v4 = (address, internal = false) => ({ address, family: 'IPv4', internal })
const v6 = (address) => ({ address, family: 'IPv6', internal: false })
const MACHINE = {
  lo: [v4('127.0.0.1', true)],
  docker0: [v6('fe80::1'), v4('192.0.2.1')],
  eth0: [v6('2001:db8::7'), v4('198.51.100.7')],
  eth1: [v4('203.0.113.9')],
}
const choose = (settings, machine = MACHINE) =>
  ownAddress({ preferredNetworks: [], ignoredInterfaces: [], ...settings }, machine)

it.each([
  [{}, '192.0.2.1'],
  [{ ignoredInterfaces: ['docker.*'] }, '198.51.100.7'],
  [{ ignoredInterfaces: ['docker'] }, '192.0.2.1'],
  [{ preferredNetworks: ['203.0.113.0/24', '198.51'] }, '203.0.113.9'],
  [{ preferredNetworks: ['19', '198.51.'] }, '198.51.100.7'],
  [{ preferredNetworks: ['2001:db8::/32'] }, '2001:db8::7'],
  [{ preferredNetworks: ['127'] }, '127.0.0.1'],
])('chooses with %j the address %s', (settings, address) => {
  expect(choose(settings)).toBe(address)
})

it('takes IPv6 where there is no IPv4, but never a link-local address', () => {
  expect(choose({}, { lo: MACHINE.lo, eth0: [v6('fe80::1'), v6('2001:db8::7')] })).toBe('2001:db8::7')
})

it('refuses to guess, and says what it found', () => {
  expect(() => choose({}, { lo: MACHINE.lo })).toThrow(/found 127\.0\.0\.1\)\. Give the registration a host/)
  expect(() => choose({ preferredNetworks: ['203.0.113'], ignoredInterfaces: ['eth1'] })).toThrow(/preferredNetworks/)
})

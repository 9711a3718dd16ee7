import { expect, it } from 'vitest'
import { createLog } from '../../src/core/logger.js'
import { createInstance, EvenkeelError } from '../../src/index.js'
import { recordingLogger } from '../support/logger.js'

it.each([
  ['http://127.0.0.1:8081', { host: '127.0.0.1', port: 8081, secure: false, instanceId: '127.0.0.1:8081', weight: 1 }],
  ['https://a.test/', { host: 'a.test', port: 443, secure: true }],
  ['a.test:81', { host: 'a.test', port: 81, secure: false }],
  [new URL('http://[::1]:82'), { host: '::1', instanceId: '[::1]:82' }],
  [
    { host: '::1', port: 1, metadata: { weight: 2.5, gray: true, gone: null } },
    { weight: 2.5, metadata: { weight: '2.5', gray: 'true' } },
  ],
  [{ host: 'a', port: 1, metadata: { weight: 'junk' } }, { weight: 1 }],
  [{ host: 'a', port: 1, weight: 0, metadata: { weight: '5' } }, { weight: 0 }],
])('reads %j', (input, expected) => {
  const instance = createInstance('orders', input)
  expect(instance).toMatchObject({ serviceId: 'orders', ...expected })
  expect(Object.isFrozen(instance) && Object.isFrozen(instance.metadata)).toBe(true)
})

it.each([
  ['ftp://a', 'url must look like'],
  ['http://a/base', 'must not have a path'],
  ['http://user:hunter2@a', 'credentials'],
  [{ host: 'a/b', port: 1 }, 'host must be'],
  [{ host: 'a', port: 0 }, 'port must be'],
  [{ host: 'a', port: '80' }, 'port must be'],
  [{ port: 1 }, 'give a url'],
  [{ url: 'a:1', weight: -1 }, 'weight must be'],
  [{ url: 'a:1', wieght: 1 }, 'did you mean "weight"'],
  [{ url: 'a:1', metadata: { a: {} } }, 'must be text'],
  [null, 'expected a URL'],
])('refuses %j', (input, cause) => {
  expect(() => createInstance('orders', input)).toThrow(
    expect.objectContaining({ code: 'INVALID_INSTANCE', message: expect.stringContaining(cause) }),
  )
  expect(() => createInstance('orders', input)).not.toThrow('hunter2')
})

it('knows an error from another copy of the package', () => {
  class Narrower extends EvenkeelError {}
  expect({ [Symbol.for('evenkeel.error')]: true }).toBeInstanceOf(EvenkeelError)
  expect(new EvenkeelError('CLOSED', '')).not.toBeInstanceOf(Narrower)
  expect(new Error()).not.toBeInstanceOf(EvenkeelError)
})

it('keeps outside text on one log line', () => {
  const logger = recordingLogger()
  createLog(logger).warn('a\r\nforged \u001b[31m')
  expect(logger.lines).toEqual(['warn evenkeel: a forged  [31m'])
})

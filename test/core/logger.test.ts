import { Writable } from 'node:stream'
import pino from 'pino'
import { throwError } from 'rxjs'
import { expect, it, vi } from 'vitest'
import winston from 'winston'
import { balancer } from '../support/balancer.js'
import { eventually } from '../support/wait.js'

const LOGGERS = {
  pino: (stream) => pino(stream),
  winston: (stream) => winston.createLogger({ transports: [new winston.transports.Stream({ stream })] }),
}

async function failDiscovery(logger) {
  const error = Object.assign(new Error('refused'), { code: 'ECONNREFUSED', request: { token: 'hunter2' } })
  const lb = balancer({ discovery: { watch: () => throwError(() => error) }, logger })
  await lb.choose('orders').catch(() => {})
}

it.each(Object.keys(LOGGERS))("gives %s fields, without an error's other members", async (name) => {
  const lines = []
  const stream = new Writable({ write: (line, _, done) => done(void lines.push(String(line))) })
  await failDiscovery(LOGGERS[name](stream))
  await eventually(() => expect(lines).not.toEqual([]))
  const line = JSON.parse(lines[0])
  expect(line).toMatchObject({
    serviceId: 'orders',
    event: 'discovery-failed',
    err: { message: 'refused', code: 'ECONNREFUSED', stack: expect.stringContaining('failDiscovery') },
  })
  expect(line.msg ?? line.message).toMatch(/^evenkeel: discovery of orders is failing/)
  expect(lines[0]).not.toContain('hunter2')
})

it('gives a logger without child() the text alone', async () => {
  const warn = vi.fn()
  await failDiscovery({ warn })
  expect(warn.mock.calls).toEqual([[expect.stringContaining('refused')]])
})

import { describe, expect, it } from 'vitest'
import { balancerFor, fetchText } from '../support/balancer.js'
import { backend } from '../support/servers.js'
import { eventually, gate } from '../support/wait.js'

describe('close', () => {
  it('lets calls finish within the grace, and refuses new ones', async () => {
    const finish = gate()
    const a = await backend('a', (_, response) => finish.then(() => response.end('done')))
    const lb = balancerFor([a])
    const call = fetchText(lb)
    await eventually(() => expect(a.requests).toHaveLength(1))
    const closing = lb.close({ grace: '1m' })
    await expect(lb.choose('orders')).rejects.toMatchObject({ code: 'CLOSED' })
    await expect(lb.fetch('http://orders/')).rejects.toMatchObject({ cause: { code: 'CLOSED' } })
    finish.open()
    expect(await call).toBe('done')
    await closing
  })

  it('ends the rest, and closes every connection', async () => {
    const a = await backend('a', ({ url }, response) => url === '/stream' && response.write('x'))
    const lb = balancerFor([a])
    const calls = Promise.allSettled([lb.fetch('http://orders/'), (await lb.fetch('http://orders/stream')).text()])
    await lb[Symbol.asyncDispose]()
    expect((await calls).map(({ reason }) => reason.cause.code)).toEqual(['CLOSED', 'CLOSED'])
    await eventually(async () => expect(await a.openConnections()).toBe(0))
  })
})

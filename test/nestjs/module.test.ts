import 'reflect-metadata'
import { once } from 'node:events'
import { Body, Controller, Dependencies, Module, Post } from '@nestjs/common'
import { NestFactory } from '@nestjs/core'
import { ExpressAdapter } from '@nestjs/platform-express'
import { FastifyAdapter } from '@nestjs/platform-fastify'
import { Test } from '@nestjs/testing'
import { describe, expect, it, onTestFinished } from 'vitest'
import { get } from '../../src/client/index.js'
import { staticDiscovery } from '../../src/index.js'
import { EvenkeelModule, InjectableClient, LoadBalancerClient } from '../../src/nestjs/index.js'
import { createTestBalancer } from '../../src/testing/index.js'
import { backend, backends } from '../support/servers.js'
import { eventually, gate } from '../support/wait.js'

const canary = { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'gray' } }] }
const QUIET = { logger: false, abortOnError: false }

class Orders extends InjectableClient({ service: 'orders', endpoints: { list: get('/', { responseType: 'text' }) } }) {}

/** Decorators are applied by hand, as the tests are not compiled with them. */
function appModule(evenkeel, steps = []) {
  class Shop {
    constructor(lb, orders) {
      Object.assign(this, { lb, orders })
    }
    async order() {
      return `${await this.orders.list()} ${await (await this.lb.fetch('http://orders/')).text()}`
    }
  }
  Body()(Shop.prototype, 'order', 0)
  Post()(Shop.prototype, 'order', Object.getOwnPropertyDescriptor(Shop.prototype, 'order'))
  Dependencies(LoadBalancerClient, Orders)(Shop)
  Controller()(Shop)
  class ShopModule {}
  Module({ controllers: [Shop], providers: [Orders] })(ShopModule)
  class AppModule {
    constructor(lb) {
      this.lb = lb
    }
    onModuleDestroy = () => steps.push('destroyed')
    onApplicationShutdown = async () => steps.push(await this.lb.choose('orders').then(() => 'could call', String))
  }
  Dependencies(LoadBalancerClient)(AppModule)
  Module({ imports: [evenkeel, ShopModule] })(AppModule)
  return AppModule
}

/** A fake registry, which only notes what it is told. */
const fakeRegistry = (steps) => ({
  async register({ serviceId, port }) {
    await new Promise(setImmediate)
    steps.push(`registered ${serviceId} ${port}`)
    return { deregister: async () => steps.push('deregistered') }
  },
})

describe.each([
  ['Express', ExpressAdapter],
  ['Fastify', FastifyAdapter],
])('on %s', (_name, Adapter) => {
  async function start(evenkeel, steps) {
    const app = await NestFactory.create(appModule(evenkeel, steps), new Adapter(), QUIET)
    let closed
    const close = () => (closed ??= app.close())
    onTestFinished(close)
    await app.listen(0, '127.0.0.1')
    const url = await app.getUrl()
    const order = async (headers = {}) => {
      const init = { method: 'POST', body: '{}', headers: { 'content-type': 'application/json', ...headers } }
      return (await fetch(url, init)).text()
    }
    return { app, close, order, port: new URL(url).port }
  }

  it.each([
    [undefined, 'gray gray'],
    [false, 'prod prod'],
  ])('injects the balancer and a typed client, and keeps marks with trust: %s', async (trust, marked) => {
    const [prod, gray] = await backends('prod', 'gray')
    const discovery = staticDiscovery({ orders: [prod.url, gray.with({ version: 'gray' })] })
    const { order } = await start(EvenkeelModule.forRoot({ discovery, defaults: { canary }, trust }))
    expect(await Promise.all([order({ gray: 'true' }), order()])).toEqual([marked, 'prod prod'])
  })

  it('registers once it listens, and finishes its requests before anything is destroyed', async () => {
    const steps = []
    const released = gate()
    const a = await backend('a', (_, response) => released.then(() => response.end('a')))
    class SettingsModule {}
    Module({ providers: [{ provide: 'url', useValue: a.url }], exports: ['url'] })(SettingsModule)
    const evenkeel = EvenkeelModule.forRootAsync({
      imports: [SettingsModule],
      inject: ['url'],
      useFactory: async (url) => ({
        discovery: { ...staticDiscovery({ orders: [url] }), ...fakeRegistry(steps) },
        register: { serviceId: 'shop' },
        shutdown: { wait: 0 },
      }),
    })
    const { app, close, order, port } = await start(evenkeel, steps)
    const lb = app.get(LoadBalancerClient)
    expect(steps).toEqual([`registered shop ${port}`])

    const answer = order()
    await eventually(() => expect(a.requests).toHaveLength(1))
    const closing = close()
    await eventually(() => expect(app.getHttpServer().listening).toBe(false))
    expect(steps.slice(1)).toEqual(['deregistered'])
    released.open()
    expect(await answer).toBe('a a')
    await closing
    expect(steps.slice(2)).toEqual(['destroyed', 'could call'])
    await expect(lb.choose('orders')).rejects.toMatchObject({ code: 'CLOSED' })
  })

  it('fails to listen if the registry refuses', async () => {
    const registry = { register: () => Promise.reject(new Error('refused')) }
    const options = { discovery: staticDiscovery(), register: { serviceId: 'shop', registry } }
    const app = await NestFactory.create(appModule(EvenkeelModule.forRoot(options)), new Adapter(), QUIET)
    await expect(app.listen(0, '127.0.0.1')).rejects.toThrow('refused')
    expect(app.getHttpServer().listening).toBe(false)
    await app.close()
  })

  it('takes a test balancer, and does not register a server that a test has borrowed', async () => {
    const steps = []
    const options = { discovery: staticDiscovery(), register: { serviceId: 'shop', registry: fakeRegistry(steps) } }
    const module = await Test.createTestingModule({ imports: [appModule(EvenkeelModule.forRoot(options))] })
      .overrideProvider(LoadBalancerClient)
      .useValue(createTestBalancer({ orders: () => new Response('fake') }))
      .compile()
    const app = await module.createNestApplication(new Adapter(), QUIET).init()
    await app.getHttpAdapter().getInstance().ready?.()
    const server = app.getHttpServer().listen(0, '127.0.0.1')
    await once(server, 'listening')
    const response = await fetch(`http://127.0.0.1:${server.address().port}`, { method: 'POST' })
    expect([await response.text(), steps]).toEqual(['fake fake', []])
    server.close()
    await app.close()
  })
})

it('works without a server, on a balancer that is already made', async () => {
  const lb = createTestBalancer({ orders: () => new Response('a') })
  const context = await NestFactory.createApplicationContext(appModule(EvenkeelModule.forRoot({ lb })), QUIET)
  expect(await context.get(Orders).list()).toBe('a')
  await context.close()
  await expect(lb.choose('orders')).rejects.toMatchObject({ code: 'CLOSED' })
})

it.each([
  [{ register: { serviceId: 'shop' } }, /register\.registry is needed/],
  [{ shutdown: { wait: 'soon' } }, /shutdown\.wait must be a duration/],
  [{ zoen: 'a' }, /zoen/],
  [{ lb: createTestBalancer({}) }, /discovery cannot be given beside `lb`/],
])('refuses %j at the start', async (options, message) => {
  const module = appModule(EvenkeelModule.forRoot({ discovery: staticDiscovery(), ...options }))
  await expect(NestFactory.createApplicationContext(module, QUIET)).rejects.toThrow(message)
})

import { Controller, Get, Injectable, Module } from '@nestjs/common'
import { staticDiscovery } from 'evenkeel'
import { get, typed } from 'evenkeel/client'
import { EvenkeelModule, InjectableClient, LoadBalancerClient } from 'evenkeel/nestjs'

@Injectable()
class Orders extends InjectableClient({
  service: 'orders',
  endpoints: { list: get('/items', { response: typed<{ version: string }>() }) },
}) {}

@Controller()
class Shop {
  constructor(
    private readonly orders: Orders,
    private readonly lb: LoadBalancerClient,
  ) {}

  @Get('items')
  async items() {
    const { version } = await this.orders.list()
    return `answered by ${version}`
  }

  @Get('instances')
  instances() {
    return this.lb.snapshot().services
  }
}

export function shopModule(prod: string, gray: string) {
  @Module({
    imports: [
      EvenkeelModule.forRoot({
        // With a registry, such as consulDiscovery(), add `register: { serviceId: 'shop' }`.
        discovery: staticDiscovery({ orders: [prod, { url: gray, metadata: { version: 'gray' } }] }),
        defaults: { canary: { rules: [{ when: { headers: { gray: 'true' } }, to: { version: 'gray' } }] } },
      }),
    ],
    controllers: [Shop],
    providers: [Orders],
  })
  class ShopModule {}
  return ShopModule
}

// A Nest application that calls `orders`. In a clone: npm run example:nestjs
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { NestFactory } from '@nestjs/core'
import { shopModule } from './shop.js'

/** Stands in for an instance of `orders`. */
async function orders(version: string): Promise<string> {
  const server = createServer((_request, response) => {
    response.setHeader('content-type', 'application/json').end(JSON.stringify({ version }))
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`
}

async function main() {
  const app = await NestFactory.create(shopModule(await orders('prod'), await orders('gray')), { logger: ['error'] })
  app.enableShutdownHooks()
  await app.listen(process.env.PORT ?? 3000, '127.0.0.1')
  console.log(`Try: curl ${await app.getUrl()}/items -H 'gray: true'`)
}

main()

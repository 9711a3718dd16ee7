// Watches and registers, and closes its client when told to. Nothing here ends the process: it must run out of work.
import { once } from 'node:events'
import { firstValueFrom } from 'rxjs'

const { adapter, options, serviceId } = JSON.parse(process.argv[2])
const discovery = (await import(`evenkeel/${adapter}`))[`${adapter}Discovery`](options)
const follow = (name) => discovery.watch(name).subscribe({ error() {} })

await discovery.register?.({ serviceId, host: '127.0.0.1', port: 9001 })
follow(serviceId)
await firstValueFrom(discovery.watch(serviceId))
process.send('ready')

await once(process, 'message')
// A first lookup that is still in flight is the hardest thing to abandon.
follow(`${serviceId}-other`)
await new Promise((resolve) => setTimeout(resolve, 100))
await discovery.close()
process.send('closed', () => process.disconnect())

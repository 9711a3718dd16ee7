// One of several workers behind the port 9001. It leaves on SIGINT, as under pm2.
const { adapter, options, serviceId } = JSON.parse(process.argv[2])
const registry = (await import(`evenkeel/${adapter}`))[`${adapter}Discovery`](options)
await registry.register({ serviceId, host: '127.0.0.1', port: 9001 })

process.once('SIGINT', () => registry.close().then(() => process.disconnect()))
process.on('message', () => {}).send('ready')

import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { aptCommand } from '../../support/install.mjs'
import { accepts, freePort, scratchFolder, startServer } from '../../support/server.mjs'

export const dns = {
  name: 'dnsmasq',
  adapter: 'dns',
  restartable: true,
  async start() {
    const command = await aptCommand('dnsmasq', 'dnsmasq-base')
    const port = await freePort()
    const file = join(scratchFolder('dns'), 'dnsmasq.conf')
    const base = [
      'bind-interfaces',
      'listen-address=127.0.0.1',
      `port=${port}`,
      'no-resolv',
      'no-hosts',
      'local=/test/',
    ]
    const records = new Map()
    const save = () => writeFileSync(file, [...base, 'host-record=here.test,127.0.0.1', ...records.values()].join('\n'))
    save()
    const server = await startServer({ command, args: ['--no-daemon', `--conf-file=${file}`], ready: accepts(port) })

    /** Sets lines of dnsmasq's configuration, which it reads only when it starts. */
    const configure = async (key, ...lines) => {
      records.set(key, lines.join('\n'))
      save()
      await server.stop()
      await server.start()
    }
    const srv = (service, port, rest) => configure(`${service} ${port}`, `srv-host=${service}.test,here.test,${rest}`)
    const options = { servers: `127.0.0.1:${port}`, name: '{service}.test', interval: '100ms' }
    const resume = () => server.signal('SIGCONT')
    const wipe = () => {
      records.clear()
      save()
    }
    return {
      server: Object.assign(server, { wipe }),
      options,
      link: async () => ({ options, silence: () => server.signal('SIGSTOP'), restore: resume, close: resume }),
      configure,
      put: (service, { port, weight = 1 }) => srv(service, port, `${port},0,${weight}`),
      putMalformed: (service) => srv(service, 0, '0,0,1'),
      remove: (service, port) => configure(`${service} ${port}`),
    }
  },
}

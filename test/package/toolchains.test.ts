import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, inject, it } from 'vitest'
import { ROOT } from '../support/docs.js'
import { backend } from '../support/servers.js'
import { project, run } from './project.js'

const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))
const entries = Object.keys(manifest.exports)
  .filter((path) => !path.endsWith('.json'))
  .map((path) => `evenkeel${path.slice(1)}`)
const tool = (name) => join(ROOT, 'node_modules/.bin', name)

it('satisfies publint', async () => {
  expect(await run(ROOT, tool('publint'), ['run', inject('tarball'), '--strict', '--level', 'warning'])).toContain(
    'All good',
  )
})

it('satisfies arethetypeswrong', async () => {
  expect(await run(ROOT, tool('attw'), [inject('tarball'), '--no-definitely-typed'])).toContain('No problems found')
})

describe('Jest with ts-jest', () => {
  const packages = ['jest@30', 'ts-jest@29', 'typescript@5', '@types/jest@30', '@types/node@20', 'axios@1']
  const peers = ['@grpc/grpc-js@1', '@nestjs/common@11', '@nestjs/core@11', '@opentelemetry/api@1', 'prom-client@15']
  const app = project('jest', [...packages, ...peers], 'jest')
  const imports = entries.map((name, index) => `import * as entry${index} from '${name}'`).join('\n')

  it('loads every entry, and runs calls', async () => {
    const loaded = entries.map((_, index) => `expect(Object.keys(entry${index})).not.toEqual([])`).join('\n')
    app.write('entries.test.ts', `${imports}\ntest('loads', () => {\n${loaded}\n})`)
    const result = JSON.parse(await app.run(app.bin('jest'), ['--preset', 'ts-jest', '--json']))
    expect(result).toMatchObject({ numPassedTests: 5, numFailedTests: 0 })
  })

  it.each([
    ['node10', 'commonjs', 'types.ts'],
    ['node16', 'node16', 'types.cts'],
    ['node16', 'node16', 'types.mts'],
    ['nodenext', 'nodenext', 'types.cts'],
    ['nodenext', 'nodenext', 'types.mts'],
    ['bundler', 'esnext', 'types.ts'],
  ])('resolves types under %s, as %s in %s', async (resolution, module, file) => {
    app.write(file, `${imports}\nentry0.createLoadBalancer({ discovery: 1 })`)
    const flags = ['--moduleResolution', resolution, '--module', module, '--target', 'es2022', '--types', 'node']
    const output = await app.run(app.bin('tsc'), ['--noEmit', '--strict', ...flags, file]).catch(({ stdout }) => stdout)
    expect(output).toMatch(/^types\.\w+\(\d+,\d+\): error TS2322: Type 'number' is not assignable[^\n]*\n$/)
  })
})

describe('without optional peers', () => {
  const app = project('bare', ['esbuild@0.28', 'webpack@5', 'webpack-cli@6'], 'copies')
  const nameOf = (entry) => entry.replace('/', '-')
  const NEEDS = {
    prometheus: 'prom-client',
    opentelemetry: '@opentelemetry/api',
    grpc: '@grpc/grpc-js',
    nestjs: '@nestjs/common',
  }
  const PROGRAM = `
    import { createLoadBalancer, staticDiscovery } from 'evenkeel'
    import { consulDiscovery } from 'evenkeel/consul'
    import { nacosDiscovery } from 'evenkeel/nacos'
    import { zookeeperDiscovery } from 'evenkeel/zookeeper'
    async function main() {
      const lb = createLoadBalancer({ discovery: staticDiscovery({ orders: [process.argv[2]] }) })
      console.log(await (await lb.fetch('http://orders/')).text())
      const url = 'http://127.0.0.1:9'
      const registries = [
        consulDiscovery({ url }),
        zookeeperDiscovery({ connectString: '127.0.0.1:9' }),
        nacosDiscovery({ serverAddr: url, protocol: 'grpc' }),
        nacosDiscovery({ serverAddr: url, protocol: 'http' }),
      ]
      for (const registry of registries) {
        console.log(await registry.services().catch(({ message }) => message.split('npm install ')[1] ?? message))
        await registry.close()
      }
    }
    main()`
  const inputs = ['program', ...entries.map(nameOf)].map((name) => `./src/${name}.mjs`)

  const BUNDLERS = {
    esbuild: () => app.run(app.bin('esbuild'), [...inputs, '--bundle', '--platform=node', '--outdir=esbuild']),
    webpack() {
      const entry = Object.fromEntries(inputs.map((file) => [/([\w-]+)\.mjs/.exec(file)[1], file]))
      const config = { mode: 'production', target: 'node', entry, optimization: { minimize: false } }
      app.write('webpack.config.json', JSON.stringify({ ...config, output: { path: join(app.folder, 'webpack') } }))
      return app.run(app.bin('webpack'), ['--config', 'webpack.config.json'])
    },
  }

  it.each(Object.keys(BUNDLERS))(
    'bundles every entry with %s, and names what is missing when it runs',
    async (bundler) => {
      app.write('src/program.mjs', PROGRAM)
      for (const name of entries)
        app.write(`src/${nameOf(name)}.mjs`, `import * as all from '${name}'\nconsole.log(all)`)
      await BUNDLERS[bundler]()
      const output = await app.run(process.execPath, [`${bundler}/program.js`, (await backend('a')).url])
      expect(output).toBe('a\nconsul\nnode-zookeeper-client\n@grpc/grpc-js\nnacos\n')
      for (const name of entries) {
        const needed = NEEDS[name.split('/')[1]]
        const started = app.run(process.execPath, [`${bundler}/${nameOf(name)}.js`])
        if (needed) await expect(started).rejects.toThrow(`Run: npm install ${needed}`)
        else await started
      }
    },
  )

  it('fails the check of a file that needs one', async () => {
    app.write('evenkeel.yml', 'discovery.consul.url: http://127.0.0.1:9')
    await expect(app.run(app.bin('evenkeel'), ['check'])).rejects.toThrow(/evenkeel\.yml:1: .*Run: npm install consul/)
  })

  it('does not start a gateway that could not check its tokens', async () => {
    const security = { oauth2: { resourceserver: { jwt: { issuerUri: 'http://127.0.0.1:9' } } } }
    app.write('closed.json', JSON.stringify({ gateway: { security, server: { address: '127.0.0.1', port: 0 } } }))
    for (const command of ['check', 'gateway'])
      await expect(app.run(app.bin('evenkeel'), [command, '-c', 'closed.json'])).rejects.toThrow(
        'Run: npm install jose',
      )
  })

  it('recognises errors and balancers across its two copies', async () => {
    const missing = await backend('a', (_, response) => response.writeHead(404).end())
    expect(await app.run(process.execPath, ['copies.cjs', missing.url])).toBe('ok\n')
  })
})

import { expect, it } from 'vitest'
import { codeBlocks, testDocs } from '../support/docs.js'
import { backend } from '../support/servers.js'
import { evenkeel } from './command.js'
import { folderWith } from './support.js'

// The interop suite tests the remote sources against real servers.
async function withFakeServers() {
  const propertySources = [{ name: 'shop.yml', source: { zone: 'dc1' } }]
  const { port } = await backend('fake Nacos and config server', ({ url }, response) =>
    response.end(url.startsWith('/nacos') ? 'zone: dc1' : JSON.stringify({ propertySources })),
  )
  const replace = {
    "'127.0.0.1:8848'": `'127.0.0.1:${port}', protocol: 'http'`,
    '127.0.0.1:8888': `127.0.0.1:${port}`,
  }
  return { replace }
}

testDocs('docs/configuration.md', withFakeServers)
testDocs('docs/spring.md')
testDocs('docs/from-spring.md')

const blocks = codeBlocks('docs/cli.md')

it.each(blocks.filter(({ language }) => language === 'console'))(
  'prints what docs/cli.md shows at line $line',
  async ({ code }) => {
    const [command, ...output] = code.split('\n')
    const args = command
      .match(/'.*?'|\S+/g)
      .slice(2)
      .map((arg) => arg.replaceAll("'", ''))
    const folder = folderWith(
      Object.fromEntries(blocks.filter(({ title }) => title).map(({ title, code }) => [title, code])),
    )
    expect(await evenkeel(folder(), ...args)).toEqual({ code: 0, stdout: output.join('\n'), stderr: '' })
  },
)

// tsc writes one module for each source file to build/, and the types to dist/. The modules are then joined into a few
// files in dist/, because Node takes longer to find a hundred small files than to run them. dist/cjs/ has the same as
// CommonJS, for Jest and other loaders that cannot require an ES module.
import { execFileSync } from 'node:child_process'
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { posix } from 'node:path'
import { build } from 'rolldown'

for (const folder of ['build', 'dist']) rmSync(folder, { recursive: true, force: true })
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc'], { stdio: 'inherit' })
for (const name of readdirSync('dist')) cpSync(`dist/${name}`, `dist/cjs/${name}`, { recursive: true })
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n')

const { exports, bin, dependencies, peerDependencies } = JSON.parse(readFileSync('package.json', 'utf8'))
const library = Object.values(exports).flatMap((conditions) => conditions.import ?? [])
const commands = readdirSync('build/cli/commands').map((file) => `./dist/cli/commands/${file}`)

// A user's bundler stops at an import that it cannot find, but not at a `require` inside `try`. So each optional peer
// is reached through a file that has just that, and whose default export is the package.
const peerFile = (name) => `dist/peers/${name.replace('@', '').replace('/', '-')}.cjs`
mkdirSync('dist/peers')
for (const name of Object.keys(peerDependencies)) {
  const advice = `This part of evenkeel needs the package "${name}". Run: npm install ${name}\\n`
  const code = `let peer
try {
  peer = require('${name}')
} catch (error) {
  if (error.code === 'MODULE_NOT_FOUND') error.message = '${advice}' + error.message
  throw error
}
module.exports = peer
`
  writeFileSync(peerFile(name), code)
}

const externals = {
  name: 'externals',
  resolveId(id) {
    // Bun answers to the bare name with a stub of its own.
    if (id === 'undici') return { id: 'undici/index.js', external: true }
    if (id in peerDependencies) return { id: peerFile(id), external: true }
    return id.split('/')[0] in dependencies ? { id, external: true } : null
  },
  transform: (code) =>
    code.replace(/^import (\{.*\}) from '(.*)';$/gm, (line, names, id, at) =>
      id in peerDependencies
        ? `import peer${at} from '${id}'; const ${names.replaceAll(' as ', ': ')} = peer${at};`
        : line,
    ),
  renderChunk(code, { fileName }, { dir }) {
    const peers = posix.relative(posix.dirname(`${dir}/${fileName}`), 'dist/peers')
    return code.replaceAll('"dist/peers/', `"${peers.startsWith('.') ? peers : `./${peers}`}/`)
  },
}

const bundle = (files, output) =>
  build({
    input: Object.fromEntries(
      files.map((file) => /^\.\/dist\/(.*)\.js$/.exec(file)[1]).map((name) => [name, `build/${name}.js`]),
    ),
    plugins: [externals],
    platform: 'node',
    output: {
      chunkFileNames: 'shared/[name]-[hash].js',
      minifyInternalExports: false,
      codeSplitting: { groups: [{ name: 'engine', test: /[\\/]build[\\/]load-balancer\.js$/ }] },
      ...output,
    },
  })

await bundle([...library, ...Object.values(bin), ...commands], { dir: 'dist' })
await bundle(library, { dir: 'dist/cjs', format: 'cjs', dynamicImportInCjs: false })

// tsc writes one module for each source file to build/, and the types to dist/. The modules are then joined into a few
// files in dist/, because Node takes longer to find a hundred small files than to run them.
import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync, rmSync } from 'node:fs'
import { build } from 'rolldown'

for (const folder of ['build', 'dist']) rmSync(folder, { recursive: true, force: true })
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc'], { stdio: 'inherit' })

const { exports, bin, dependencies, peerDependencies } = JSON.parse(readFileSync('package.json', 'utf8'))
const commands = readdirSync('build/cli/commands').map((file) => `./dist/cli/commands/${file}`)
const entries = [...Object.values({ ...exports, ...bin }), ...commands].flatMap(
  (file) => /^\.\/dist\/(.*)\.js$/.exec(file)?.[1] ?? [],
)

await build({
  input: Object.fromEntries(entries.map((name) => [name, `build/${name}.js`])),
  external: Object.keys({ ...dependencies, ...peerDependencies }).map((name) => new RegExp(`^${name}(/|$)`)),
  platform: 'node',
  output: {
    dir: 'dist',
    chunkFileNames: 'shared/[name]-[hash].js',
    minifyInternalExports: false,
    codeSplitting: { groups: [{ name: 'engine', test: /[\\/]build[\\/]load-balancer\.js$/ }] },
  },
})

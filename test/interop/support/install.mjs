import { execFile } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { cp, readdir, readFile } from 'node:fs/promises'
import { basename, delimiter, join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { cached, exclusively } from './cache.mjs'

/** Runs a command to its end and gives its output. A failure carries the end of that output. */
export async function run(command, args, { cwd = undefined, env = {} } = {}) {
  try {
    const options = { cwd, env: { ...process.env, ...env }, maxBuffer: 256 * 1024 * 1024 }
    return (await promisify(execFile)(command, args, options)).stdout
  } catch (error) {
    const output = `${error.stdout ?? ''}${error.stderr ?? ''}`.slice(-4000) || error.message
    throw new Error(`${command} ${args.join(' ')} failed:\n${output}`)
  }
}

function locate(command) {
  const folders = [...process.env.PATH.split(delimiter), '/usr/sbin']
  return folders.map((folder) => join(folder, command)).find(existsSync)
}

/** The path of `command`. If it is missing, its Debian package is installed first, which needs root. */
export async function aptCommand(command, debianPackage = command) {
  if (locate(command)) return locate(command)
  if (!locate('apt-get') || process.getuid() !== 0) {
    throw new Error(`This needs ${command}. Install it (on Debian, the package ${debianPackage}) and run again.`)
  }
  await exclusively('apt', async () => {
    if (locate(command)) return
    const aptGet = (...args) =>
      run('apt-get', ['-o', 'DPkg::Lock::Timeout=600', ...args], { env: { DEBIAN_FRONTEND: 'noninteractive' } })
    await aptGet('update')
    await aptGet('install', '--yes', '--no-install-recommends', debianPackage)
  })
  return locate(command)
}

/** The folder into which a Debian package is unpacked. Installing it would start its service, on every interface. */
export function unpackedDebianPackage(name) {
  return cached(`debian-${name}`, async (folder) => {
    await exclusively('apt', async () => {
      const download = () => run('apt-get', ['download', name], { cwd: folder })
      await download().catch(() => run('apt-get', ['update']).then(download))
    })
    const [file] = await readdir(folder)
    await run('dpkg-deb', ['--extract', file, '.'], { cwd: folder })
  })
}

/**
 * Builds the Maven project in the folder `source` (a path or a file URL) and gives the path of its `target` folder.
 * The build is of a copy in the cache, and is repeated only when a source file changes.
 */
export async function mavenFixture(source) {
  const project = source instanceof URL ? fileURLToPath(source) : source
  const built = await cached(`${basename(project)}-${await hashOf(project)}`, async (folder) => {
    await aptCommand('javac', 'default-jdk-headless')
    const maven = await aptCommand('mvn', 'maven')
    await cp(project, folder, { recursive: true })
    // Maven's local repository is not safe for two builds at once.
    await exclusively('maven', () => run(maven, ['--batch-mode', '--quiet', 'package'], { cwd: folder }))
  })
  return join(built, 'target')
}

/** The path of the program that the Go module in the folder `source` (a file URL) builds, without optimisation. */
export async function goFixture(source) {
  const project = fileURLToPath(source)
  const name = basename(project)
  const built = await cached(`${name}-${await hashOf(project)}`, (folder) =>
    run('go', ['build', '-gcflags=all=-N -l', '-ldflags=-s -w', '-buildvcs=false', '-o', join(folder, name)], {
      cwd: project,
      env: { CGO_ENABLED: '0' },
    }),
  )
  return join(built, name)
}

/** The path of a crate's program, built without optimisation, which takes minutes less. */
export async function cargoProgram(crate, version) {
  const env = {
    CARGO_PROFILE_RELEASE_OPT_LEVEL: '0',
    CARGO_PROFILE_RELEASE_LTO: 'false',
    CARGO_PROFILE_RELEASE_CODEGEN_UNITS: '256',
  }
  const root = await cached(`${crate}-${version}`, (folder) =>
    run('cargo', ['install', crate, '--version', version, '--locked', '--root', folder], { env }),
  )
  return join(root, 'bin', crate)
}

async function hashOf(folder) {
  const entries = await readdir(folder, { recursive: true, withFileTypes: true })
  const files = entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name))
  const hash = createHash('sha256')
  for (const file of files.sort()) hash.update(relative(folder, file)).update(await readFile(file))
  return hash.digest('hex').slice(0, 12)
}

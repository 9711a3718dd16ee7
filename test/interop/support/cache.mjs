import { existsSync } from 'node:fs'
import { mkdir, mkdtemp, readlink, rename, rm, symlink } from 'node:fs/promises'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'

const CACHE = join(homedir(), '.cache', 'evenkeel-interop')

/**
 * The cache's folder `name`. If it is missing, `build(folder)` fills a scratch folder that is then moved into place,
 * so a folder that exists is complete. Put a version or a hash in the name.
 */
export async function cached(name, build) {
  const folder = join(CACHE, name)
  if (existsSync(folder)) return folder
  await exclusively(name, async () => {
    if (existsSync(folder)) return
    const scratch = await mkdtemp(`${folder}.building-`)
    try {
      await build(scratch)
      await rename(scratch, folder)
    } finally {
      await rm(scratch, { recursive: true, force: true })
    }
  })
  return folder
}

/** Runs `work` while no other process does so under this name. The lock of a process that has died is taken over. */
export async function exclusively(name, work) {
  const lock = join(CACHE, `${name}.lock`)
  await mkdir(CACHE, { recursive: true })
  while (!(await acquire(lock))) await pause(250)
  try {
    return await work()
  } finally {
    await rm(lock, { force: true })
  }
}

// A symbolic link is made in one step together with its content, the owner's process id.
async function acquire(lock) {
  try {
    await symlink(String(process.pid), lock)
    return true
  } catch (error) {
    if (error.code !== 'EEXIST') throw error
    const owner = await readlink(lock).catch(() => undefined)
    if (owner && !isRunning(Number(owner))) await rm(lock, { force: true })
    return false
  }
}

function isRunning(pid) {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    return error.code === 'EPERM'
  }
}

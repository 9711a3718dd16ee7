import { codeOf } from '../support/thrown.js'
import { EvenkeelError } from './errors.js'

/**
 * Loads an optional peer dependency, with an error that names the package if it is not installed. In the build, the
 * default export of a peer is the whole package.
 */
export async function loadPeer<Module extends object>(
  name: string,
  neededBy: string,
  load: () => Promise<{ default: Module } | Module>,
): Promise<Module> {
  try {
    const loaded = (await load()) as { default?: Module }
    return loaded.default ?? (loaded as Module)
  } catch (cause) {
    if (!codeOf(cause)?.endsWith('MODULE_NOT_FOUND')) throw cause
    throw new EvenkeelError('MISSING_DEPENDENCY', `${neededBy} needs the package "${name}". Run: npm install ${name}`, {
      cause,
    })
  }
}

import { codeOf, EvenkeelError } from './errors.js'

/**
 * Loads an optional peer dependency, with an error that names the package if it is not installed. In the build, the
 * default export of a peer is the whole package.
 */
export async function loadPeer<Module>(
  name: string,
  neededBy: string,
  load: () => Promise<{ default: Module }>,
): Promise<Module> {
  try {
    return (await load()).default
  } catch (cause) {
    if (!codeOf(cause)?.endsWith('MODULE_NOT_FOUND')) throw cause
    throw new EvenkeelError('MISSING_DEPENDENCY', `${neededBy} needs the package "${name}". Run: npm install ${name}`, {
      cause,
    })
  }
}

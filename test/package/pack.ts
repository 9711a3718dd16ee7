import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** Packs the package once, for all tests, into a folder where they also make their projects. */
export default function pack({ provide }) {
  const scratch = mkdtempSync(join(tmpdir(), 'evenkeel-package-'))
  const name = execFileSync('npm', ['pack', '--silent', '--pack-destination', scratch], { encoding: 'utf8' })
  provide('scratch', scratch)
  provide('tarball', join(scratch, name.trim()))
  return () => rmSync(scratch, { recursive: true, force: true })
}

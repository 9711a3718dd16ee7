import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, it } from 'vitest'
import { codeBlocks, ROOT } from '../support/docs.js'

const filesIn = (folder, ending) =>
  readdirSync(join(ROOT, folder), { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => `${folder}/${name}`)

const pages = ['README.md', ...filesIn('docs', '.md')].filter((page) => existsSync(join(ROOT, page)))
const tests = filesIn('test', '.test.ts').map((file) => readFileSync(join(ROOT, file), 'utf8'))

it('has a test for every page that holds code', () => {
  const withCode = pages.filter((page) => codeBlocks(page).some(({ language }) => ['js', 'ts'].includes(language)))
  expect(withCode.filter((page) => !tests.some((test) => test.includes(`'${page}'`)))).toEqual([])
})

it('has no link to a missing file', () => {
  const broken = pages.flatMap((page) =>
    [...readFileSync(join(ROOT, page), 'utf8').matchAll(/\]\((?!\w+:)([^)#\s]+)[^)]*\)/g)]
      .filter(([, target]) => !existsSync(join(ROOT, dirname(page), target)))
      .map(([, target]) => `${page}: ${target}`),
  )
  expect(broken).toEqual([])
})

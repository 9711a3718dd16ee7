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

it('has no link to a missing heading', () => {
  const read = (page) => readFileSync(join(ROOT, page), 'utf8')
  const slug = (heading) =>
    heading
      .replace(/\]\([^)]*\)/g, '')
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-')
  const anchorsOf = (page) => [...read(page).matchAll(/^#+ (.*)$/gm)].map(([, heading]) => slug(heading))
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!\w+:)([^)#\s]*)#([^)]+)\)/g)]
      .filter(([, target, anchor]) => !anchorsOf(target ? join(dirname(page), target) : page).includes(anchor))
      .map(([link]) => `${page}: ${link}`),
  )
  expect(broken).toEqual([])
})

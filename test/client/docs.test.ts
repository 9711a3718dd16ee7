import { spawnSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import express from 'express'
import { expect, it, onTestFinished } from 'vitest'
import { codeBlocks, ROOT, testDocs } from '../support/docs.js'

const handler = express()
  .get('/v1/orders/7', (_, response) =>
    response.writeHead(200, { 'content-type': 'application/json' }).end('{"id":7,"item":"keel"}'),
  )
  .post('/v1/orders', express.json(), ({ body }, response) => response.json({ id: 8, ...body }))
  .delete('/v1/orders/7', (_, response) =>
    response.status(409).type('application/problem+json').json({ detail: 'Already shipped', carrier: 'Post' }),
  )
  .post('/files', (request, response) => request.resume().on('end', () => response.end()))
  .get('/export', (_, response) => response.type('csv').send('7,keel\n'))
  .get('/me', ({ headers }, response) => response.json({ data: headers.authorization }))

testDocs('docs/client.md', async () => ({ handler }))

it('compiles the TypeScript of the page against the built package', () => {
  mkdirSync(join(ROOT, '.tmp'), { recursive: true })
  const cwd = mkdtempSync(join(ROOT, '.tmp/types-'))
  onTestFinished(() => rmSync(cwd, { recursive: true }))
  const blocks = codeBlocks('docs/client.md').filter(({ language }) => language === 'ts')
  for (const { line, code } of blocks) writeFileSync(join(cwd, `line-${line}.ts`), code)
  const compilerOptions = { strict: true, noEmit: true, skipLibCheck: true, module: 'nodenext', types: ['node'] }
  writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions }))
  const { stdout, status } = spawnSync(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc')], { cwd })
  expect([String(stdout), status]).toEqual(['', 0])
})

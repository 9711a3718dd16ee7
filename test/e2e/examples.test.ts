import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { expect, it } from 'vitest'
import { ROOT } from '../support/docs.js'

const run = async (name) =>
  (await promisify(execFile)(process.execPath, [`examples/${name}`], { cwd: ROOT })).stdout.trimEnd().split('\n')

it('carries a mark through a service that has no such lane', async () => {
  const journeys = ['gray: false  A(prod) → B(prod) → C(prod)', 'gray: true   A(gray) → B(prod) → C(gray)']
  expect(await run('canary-chain.mjs')).toEqual([...journeys, ...journeys])
})

it('sends a laptop its developer’s requests and no others', async () => {
  expect(await run('laptop-lane.mjs')).toEqual([
    'ana: ana’s laptop',
    'ben: ben’s laptop',
    'carl: shared orders',
    'unmarked: shared orders',
  ])
})

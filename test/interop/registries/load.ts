import { expect, onTestFinished } from 'vitest'
import { eventually } from '../../support/wait.js'

const CALLERS = 6
const MAX_CALLS = 200_000

/** Callers that alternate GET and POST without a pause. Each POST has its own body. */
export function startLoad(lb, serviceId) {
  const load = { calls: 0, posted: [], failures: [], answeredBy: new Set() }
  let stopped = false
  const caller = async () => {
    while (!stopped && load.calls < MAX_CALLS && load.failures.length < 10) {
      const body = load.calls++ % 2 ? String(load.calls) : undefined
      try {
        const response = await lb.fetch(`http://${serviceId}/`, { method: body ? 'POST' : 'GET', body })
        if (!response.ok) throw new Error(`status ${response.status}`)
        load.answeredBy.add(await response.text())
        if (body) load.posted.push(body)
      } catch (error) {
        load.failures.push(String(error.cause ?? error))
      }
    }
  }
  const callers = Promise.all(Array.from({ length: CALLERS }, caller))
  const stop = async () => {
    stopped = true
    await callers
  }
  onTestFinished(stop)
  return Object.assign(load, { stop })
}

/** Waits until each of these instances has answered, and holds that no call has failed so far. */
export async function reaches(load, ...names) {
  const missing = () => names.filter((name) => !load.answeredBy.has(String(name)))
  await eventually(() => load.failures.length > 0 || expect(missing()).toEqual([]))
  expect(load.failures).toEqual([])
}

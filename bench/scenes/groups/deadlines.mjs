// With `deadlines`: the caller → 3 of A → 3 of B → 3 of C. A hop's handler only calls on, and turns an error into 504.
import { fleet, never, poisson, REFUSED, times } from '../parts.mjs'

const FAULT_AT = 60
const CLOSING_TIME = 500

/** `faults` has a function for `A`, `B` or `C`, which gives what an instance does in place of its work, if anything. */
function chain(faults) {
  return (world, { newSender, notes }) => {
    Object.assign(notes, { 'begun after the caller left': 0, 'open 500 ms after': 0 })
    const faultOf = (name, index) => world.seconds >= FAULT_AT && faults[name]?.(world, index)
    const leaf = (index, request) => {
      const { leavesAt } = request
      let isOpen = true
      request.onCancel = () => (isOpen = false)
      if (world.now() > leavesAt) notes['begun after the caller left']++
      if (Number.isFinite(leavesAt))
        world.after(leavesAt + CLOSING_TIME - world.now(), () => isOpen && notes['open 500 ms after']++)
      notes.requests = (notes.requests ?? 0) + Number(request.counted)
      const answer = faultOf('C', index) || world.answerAfter(world.around(20))
      return answer === REFUSED ? answer : answer.finally(request.onCancel)
    }
    const hop = (name, next) => {
      const senders = times(3, () => newSender(next, fleet(3)))
      const handle = (send, request) => {
        // What the middleware makes of a request and its connection.
        const client = new AbortController()
        const { sentHeaders: headers, counted, leavesAt } = request
        request.onCancel = () => client.abort()
        const call = send.withContext({ headers, signal: client.signal }, () => send({ counted, leavesAt }))
        return call.then(({ status }) => status).catch(() => 504)
      }
      return (index, request) => faultOf(name, index) || handle(senders[index], request)
    }
    return hop('A', hop('B', leaf))
  }
}

const scene = (name, rate, faults, patience = undefined) => ({
  name: `chain with deadlines: ${name}`,
  deadlines: true,
  instances: 3,
  from: FAULT_AT,
  seconds: 240,
  patience,
  serve: chain(faults),
  load: poisson(rate, 120, (world) => ({ leavesAt: world.now() + (patience ?? Number.POSITIVE_INFINITY) })),
  note: ({ notes, calls }) => ({ 'requests to C per call': Number((notes.requests / calls).toFixed(2)) }),
})

const FAULTS = { hangs: never, dies: () => REFUSED, 'answers 503': (world) => world.answerAfter(5, 503) }
const first = (fault) => (world, index) => index === 0 && FAULTS[fault](world)

export const scenes = [
  scene('all of C hang, 2/s, the caller waits 2 s', 2, { C: never }, 2000),
  scene('all of C answer 503, 2/s', 2, { C: FAULTS['answers 503'] }),
  scene('all of C answer 503, 50/s', 50, { C: FAULTS['answers 503'] }),
  ...['A', 'B', 'C'].flatMap((name) =>
    Object.keys(FAULTS).flatMap((fault) =>
      [2, 20].map((rate) => scene(`one of ${name} ${fault}, ${rate}/s`, rate, { [name]: first(fault) })),
    ),
  ),
  scene('one of A and one of C answer 503, 20/s', 20, { A: first('answers 503'), C: first('answers 503') }),
  scene('one of B hangs and one of C answers 503, 20/s', 20, { B: first('hangs'), C: first('answers 503') }),
]

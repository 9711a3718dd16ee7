import type { ReactorLoadBalancer, StrategyContext } from '../core/balancer.js'
import type { InstanceList, ServiceInstance } from '../core/instance.js'
import { perList } from '../core/per-list.js'
import type { Random } from '../support/time/clock.js'

interface Turn {
  readonly instance: ServiceInstance
  /** Starts at a random fraction, so that clients differ, and gains one with each pick. */
  count: number
  deadline: number
}

/** Smooth weighted round robin: each instance is due every 1/weight, and the earliest deadline goes next. */
export function weighted({ random }: StrategyContext): ReactorLoadBalancer {
  const heapOf = perList((instances) => schedule(instances, random))
  return {
    choose(instances) {
      const heap = heapOf(instances)
      const turn = heap[0] as Turn
      turn.count += 1
      turn.deadline = turn.count / turn.instance.weight
      sink(heap, turn)
      return turn.instance
    },
  }
}

/** A sorted array is already a min-heap. */
function schedule(instances: InstanceList, random: Random): Turn[] {
  const turns = instances.map((instance) => {
    const count = random()
    return { instance, count, deadline: count / instance.weight }
  })
  return turns.sort((a, b) => a.deadline - b.deadline)
}

function sink(heap: Turn[], turn: Turn): void {
  let hole = 0
  for (let child = 1; child < heap.length; child = 2 * hole + 1) {
    const right = heap[child + 1]
    if (right && right.deadline < (heap[child] as Turn).deadline) child += 1
    const earlier = heap[child] as Turn
    if (earlier.deadline >= turn.deadline) break
    heap[hole] = earlier
    hole = child
  }
  heap[hole] = turn
}

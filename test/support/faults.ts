/** What a socket reports when nothing listens. */
export const refused = () => Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' })

/** Fails calls to these instances of `orders` until their breakers open. */
export async function eject(lb, ids, options = {}) {
  const isOpen = (id) =>
    lb.snapshot().services[0]?.instances.find(({ instanceId }) => instanceId === id).breaker === 'open'
  const fail = ({ instanceId }) => ids.includes(instanceId) && Promise.reject(refused())
  for (let call = 0; !ids.every(isOpen); call++) {
    if (call > 5000) throw new Error(`${ids} were never ejected`)
    await lb.execute('orders', fail, { retry: false, ...options }).catch(() => {})
  }
}

// The handler behind `forward:/overview`: one reply made of several services' replies, asked for side by side.
export default (lb) => ({
  handlers: {
    async '/overview'({ variables, signal }) {
      const ask = async (service) => {
        const url = `lb://${service}/users/${encodeURIComponent(variables.user)}`
        const response = await lb.fetch(url, { signal, evenkeel: { timeout: { total: '5s' } } })
        const text = await response.text()
        return response.ok ? JSON.parse(text) : null
      }
      // A part that fails is null, and the rest is still of use.
      const [orders, reviews] = await Promise.all(
        ['orders', 'reviews'].map((service) => ask(service).catch(() => null)),
      )
      return { status: 200, body: { orders, reviews } }
    },
  },
})

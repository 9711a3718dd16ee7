// The filter `CanaryUsers`: marks these users' requests, so that this hop and every later one picks the canary lane.
// `trust-marks: false` in the settings keeps clients from marking themselves.
export default {
  filters: {
    CanaryUsers: {
      args: ['users...'],
      create: ({ users }) => ({
        pre({ principal, headers }) {
          if (users.includes(principal)) headers.gray = 'true'
        },
      }),
    },
  },
}

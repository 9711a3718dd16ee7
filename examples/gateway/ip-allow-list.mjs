// The filter `AllowFrom`: answers 403 to other addresses, where the RemoteAddr predicate would try the next route.
import { BlockList, isIPv6 } from 'node:net'
import { GatewayError } from 'evenkeel/gateway'

const familyOf = (address) => (isIPv6(address) ? 'ipv6' : 'ipv4')

export default {
  filters: {
    AllowFrom: {
      args: ['ranges...'],
      create({ ranges }) {
        const allowed = new BlockList()
        for (const [network, bits] of ranges.map((range) => range.split('/'))) {
          if (bits === undefined) allowed.addAddress(network, familyOf(network))
          else allowed.addSubnet(network, Number(bits), familyOf(network))
        }
        return {
          pre({ clientAddress }) {
            if (!allowed.check(clientAddress, familyOf(clientAddress))) throw new GatewayError(403)
          },
        }
      },
    },
  },
}

// The twin of the beans in spring-gateway's Gateway.java.
export default {
  beans: {
    userKey: (exchange) => exchange.header('x-user'),
    saysHello: (body) => body.includes('hello'),
  },
  handlers: { '/local/**': ({ path }) => ({ status: 200, body: `local ${path}` }) },
}

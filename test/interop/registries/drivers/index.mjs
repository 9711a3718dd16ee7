// A driver starts one kind of server and changes its contents by that server's own API, never through an adapter.
// `start()` gives:
//   options                     the adapter's options for this server, tuned to notice things quickly
//   server                      stop(), start() and wipe(); absent if a contributor runs the server
//   link()                      a way to the server that can fall silent, with `options` of its own
//   put, putMalformed, remove   its instances, which are all on 127.0.0.1 and told apart by port
//   springProperties(metadata)  the settings that make the Spring peer use it
import { consul } from './consul.mjs'
import { dns } from './dns.mjs'
import { eureka } from './eureka.mjs'
import { kubernetes } from './kubernetes.mjs'
import { nacosGrpc, nacosHttp } from './nacos.mjs'
import { zookeeper } from './zookeeper.mjs'

export const registryDrivers = [consul, zookeeper, nacosGrpc, nacosHttp, eureka]
export const drivers = [...registryDrivers, dns, kubernetes]

export { InjectableClient, LoadBalancerClient } from './injectables.js'
export { EvenkeelModule } from './module.js'
export type { EvenkeelAsyncOptions, EvenkeelModuleOptions } from './options.js'

// The root of `rxjs` loads over 200 files and takes longer than undici. These subpaths are in its export map and give
// the very same classes, so everything that `import 'evenkeel'` reaches takes RxJS from here.
export type { Subscriber, Subscription } from 'rxjs'
export { Observable } from 'rxjs/internal/Observable'
export { ReplaySubject } from 'rxjs/internal/ReplaySubject'
export { Subject } from 'rxjs/internal/Subject'

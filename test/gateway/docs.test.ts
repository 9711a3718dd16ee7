import { testDocs } from '../support/docs.js'

testDocs('docs/gateway/README.md')
testDocs('docs/gateway/extending.md')
testDocs('docs/gateway/rate-limits.md')
testDocs('docs/gateway/dynamic-routes.md')
testDocs('docs/gateway/security.md')

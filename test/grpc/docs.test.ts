import { testDocs } from '../support/docs.js'

testDocs('docs/grpc.md')

import { createSecureContext } from 'node:tls'
import * as v from 'valibot'
import { flag, oneOrMany, section, text } from '../schema.js'
import { messageOf } from '../thrown.js'

const NOT_PEM = 'must be PEM text or a Buffer, not the name of a file'
const bytes = v.custom<Buffer>(Buffer.isBuffer, NOT_PEM)
const pem = v.union([v.pipe(v.string(), v.includes('-----BEGIN', NOT_PEM)), bytes], NOT_PEM)

export const tlsSchema = v.pipe(
  section({
    /** Trust these authorities instead of Node's own. */
    ca: oneOrMany(pem),
    cert: pem,
    key: pem,
    pfx: bytes,
    passphrase: text,
    /** The name to ask for and verify. Default: the instance's host. */
    servername: text,
    /** Default true. */
    rejectUnauthorized: flag,
  }),
  // Found here, a bad key is one clear error. Found later, it would look like a failure of every instance.
  v.rawCheck(({ dataset, addIssue }) => {
    try {
      if (dataset.typed && !dataset.issues) createSecureContext(dataset.value)
    } catch (error) {
      addIssue({ message: `is not usable: ${messageOf(error)}` })
    }
  }),
)

export type TlsSettings = v.InferOutput<typeof tlsSchema>

// Writes evenkeel.schema.json from the schemas that check a file. Run `npm run build` first.
import { execFileSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { toJsonSchema } from '@valibot/to-json-schema'

const PLACEHOLDER = { $ref: '#/$defs/placeholder' }
const DURATION = { $ref: '#/$defs/duration' }
const PATH_OR_PEM = { type: 'string', description: 'The path of a file, or PEM text' }
const SCALAR = ['string', 'number', 'boolean']
/** What only code can give. */
const NOTHING = { not: {} }

const DEFINITIONS = {
  placeholder: { type: 'string', pattern: '\\$\\{.+\\}', description: 'A placeholder such as ${NAME:default}' },
  duration: {
    description: 'Milliseconds, or text such as 500ms, 5s, 2m or PT5S',
    anyOf: [
      { type: 'number', minimum: 0 },
      { type: 'string', pattern: '^(\\d+(\\.\\d+)? ?([nNuUmM]?[sS]|[mMhHdD])?|[pP][\\d.dDtThHmMsS]+)$' },
      PLACEHOLDER,
    ],
  },
}

export function jsonSchemaOf(fileSchema) {
  const schema = fileSchema([], [])
  const { $schema, $defs, ...root } = toJsonSchema(schema, {
    target: 'draft-07',
    typeMode: 'input',
    errorMode: 'ignore',
    definitions: { service: schema.entries.defaults.wrapped },
    overrideSchema: ({ valibotSchema }) => translate(valibotSchema),
  })
  const definitions = { ...DEFINITIONS, service: asWritten($defs.service) }
  return { $schema, title: 'evenkeel configuration', ...asWritten(root), $defs: definitions }
}

/** What the converter cannot see, because a function checks it. */
function translate({ type, message }) {
  if (type === 'custom' || type === 'instance') return NOTHING
  return String(message).startsWith('must be a duration') ? DURATION : undefined
}

/** From the values that code gives to the ways in which a file may write them. */
function asWritten(json) {
  if (json.$ref || json.not || json.type === 'null' || Object.keys(json).length === 0) return json
  if (json.anyOf) return anyOf(json.anyOf.map(asWritten))
  if (json.properties) return asWrittenObject(json)
  if (json.type === 'object') return { type: 'object', additionalProperties: asWritten(json.additionalProperties) }
  if (json.items) return anyOf([{ ...json, items: asWritten(json.items) }, PLACEHOLDER])
  if (json.enum && namesCode(json.enum)) return anyOf([json.enum.length > 0 ? json : NOTHING, { type: 'string' }])
  if (json.type !== 'string' || json.enum) return anyOf([json, PLACEHOLDER])
  // Text is whatever was written, so `namespace: 1` is as good as `namespace: '1'`.
  return json.pattern ? anyOf([{ ...json, type: SCALAR }, PLACEHOLDER]) : { type: SCALAR }
}

/** The lists of strategies and of suppliers, to which users add their own names. */
const namesCode = (names) => names.length === 0 || names.includes('round-robin') || names.includes('retry-aware')

function asWrittenObject({ properties, required = [] }) {
  const material = 'rejectUnauthorized' in properties && {
    ca: 'pfx' in properties ? anyOf([PATH_OR_PEM, { type: 'array', items: PATH_OR_PEM }]) : PATH_OR_PEM,
    cert: PATH_OR_PEM,
    key: PATH_OR_PEM,
    ...('pfx' in properties && { pfx: { type: 'string', description: 'The path of a file' } }),
  }
  return {
    type: 'object',
    properties: {
      ...Object.fromEntries(Object.entries(properties).map(([key, value]) => [key, asWritten(value)])),
      ...material,
    },
    ...(required.length > 0 && { required }),
    additionalProperties: false,
  }
}

function anyOf(branches) {
  const flat = branches.flatMap((branch) => branch.anyOf ?? [branch]).filter((branch) => !branch.not)
  const distinct = [...new Map(flat.map((branch) => [JSON.stringify(branch), branch])).values()]
  const anyScalar = distinct.find(({ type, pattern }) => type === SCALAR && !pattern)
  const needed = distinct.filter(
    (branch) => !anyScalar || branch === anyScalar || ['array', 'object', 'null'].includes(branch.type),
  )
  return needed.length === 1 ? needed[0] : { anyOf: needed }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { fileSchema } = await import('../build/config/schema/schema.js')
  writeFileSync('evenkeel.schema.json', JSON.stringify(jsonSchemaOf(fileSchema)))
  execFileSync('npx', ['biome', 'format', '--write', 'evenkeel.schema.json'], { stdio: 'inherit' })
}

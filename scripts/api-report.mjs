// Writes api-report.txt: every export of every entry point, down to each option key. With --check, only compares.
import { readFileSync, writeFileSync } from 'node:fs'
// TypeScript 7 has no compiler API for JavaScript, and this package brings one.
import { Project, ts } from 'ts-morph'

const REPORT = 'api-report.txt'
const { exports } = JSON.parse(readFileSync('package.json', 'utf8'))
const entries = Object.entries(exports)
  .filter(([, conditions]) => conditions.import)
  .map(([path, { import: file }]) => ({ name: `evenkeel${path.slice(1)}`, file: file.replace(/\.js$/, '.d.ts') }))

const project = new Project({
  compilerOptions: { module: ts.ModuleKind.NodeNext, target: ts.ScriptTarget.ESNext, strict: true, types: ['node'] },
})
project.addSourceFilesAtPaths(entries.map(({ file }) => file))
const checker = project.getTypeChecker().compilerObject
const resolve = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol)
const exportsOf = (file) =>
  checker
    .getExportsOfModule(checker.getSymbolAtLocation(project.getSourceFile(file).compilerNode))
    .sort((a, b) => (a.name < b.name ? -1 : 1))
const isType = (symbol) => symbol.flags & ts.SymbolFlags.Type
const typeOf = (symbol) => (isType(symbol) ? checker.getDeclaredTypeOfSymbol(symbol) : checker.getTypeOfSymbol(symbol))
const isOurs = (symbol) =>
  symbol.declarations?.some((node) => !node.getSourceFile().fileName.includes('/node_modules/'))
const print = (type) =>
  checker.typeToString(
    type,
    undefined,
    ts.TypeFormatFlags.NoTruncation | ts.TypeFormatFlags.UseAliasDefinedOutsideCurrentScope,
  )

const grouped = (text) => (/^[^<]*( \| |=>)/.test(text) ? `(${text})` : text)

/** Where each type was, or will be, written out. Any other mention of it only points there. */
const homes = new Map()
for (const { file } of entries) {
  for (const symbol of exportsOf(file).map(resolve).filter(isType)) {
    if (!(typeOf(symbol).flags & ts.TypeFlags.Primitive) && !homes.has(typeOf(symbol)))
      homes.set(typeOf(symbol), symbol.name)
  }
}

/** A short name for the type. Whatever it is made of that we declare is added to `lines`, below `path`. */
function describe(type, path, lines, isHome = false) {
  if (homes.has(type) && !isHome) return homes.get(type)
  if (type.isUnion()) {
    const shapes = type.types.filter((member) => member.getProperties().some(isOurs))
    const pathOf = (member) => (shapes.length > 1 ? `${path}|${shapes.indexOf(member) + 1}` : path)
    const members = new Set(type.types.map((member) => grouped(describe(member, pathOf(member), lines))))
    if (members.has('true') && members.delete('false') && members.delete('true')) members.add('boolean')
    return [...members].sort().join(' | ')
  }
  if (checker.isArrayType(type)) return `${grouped(describe(checker.getTypeArguments(type)[0], `${path}[]`, lines))}[]`
  if (!(type.flags & (ts.TypeFlags.Object | ts.TypeFlags.Intersection))) return print(type)

  const properties = type.getProperties().filter((property) => isOurs(property) && !property.name.startsWith('#'))
  const calls = type.getCallSignatures()
  const index = type.getStringIndexType()
  // A library's own default for a type argument, as in Iterable<T, any>, is not ours.
  const reference = checker
    .getTypeArguments(type)
    .filter((argument, at) => argument !== type.target?.typeParameters?.[at]?.getDefault())
  const foreign = type.symbol && !isOurs(type.symbol) && !type.symbol.name.startsWith('__')
  if (foreign)
    return `${type.symbol.name}${reference.length > 0 ? `<${reference.map((each) => describe(each, `${path}<>`, lines)).join(', ')}>` : ''}`
  if (calls.length > 0) return calls.map((call) => describeCall(call, path, lines)).join(' & ')
  if (properties.length === 0) return index ? `Record<string, ${describe(index, `${path}.*`, lines)}>` : print(type)

  if (!homes.has(type)) homes.set(type, `{ see ${path} }`)
  for (const property of properties) {
    const name = `${path}.${property.name.replace(/^__@(\w+)@\d+$/, '[Symbol.$1]')}`
    const optional = property.flags & ts.SymbolFlags.Optional
    const at = lines.push('') - 1
    const text = describe(checker.getTypeOfSymbol(property), name, lines)
    lines[at] = `${name}${optional ? '?' : ''}: ${optional ? text.replace(/ \| undefined|undefined \| /, '') : text}`
  }
  return 'object'
}

function describeCall(call, path, lines) {
  const generics = call.typeParameters ? `<${call.typeParameters.map(print).join(', ')}>` : ''
  const parameters = call.parameters.map((parameter) => {
    const type = describe(checker.getTypeOfSymbol(parameter), `${path}(${parameter.name})`, lines)
    return `${parameter.valueDeclaration?.dotDotDotToken ? '...' : ''}${parameter.name}: ${type}`
  })
  const returned = call.getReturnType()
  return `${generics}(${parameters.join(', ')}) => ${generics ? print(returned) : describe(returned, `${path}()`, lines)}`
}

/** One name can be both a type and a value. */
function meaningsOf(exported) {
  const symbol = resolve(exported)
  const kind = symbol.flags & ts.SymbolFlags.Class ? 'class' : isType(symbol) ? 'type' : 'value'
  const first = { kind, name: exported.name, type: typeOf(symbol) }
  const isBoth = kind === 'type' && symbol.flags & ts.SymbolFlags.Variable
  return isBoth ? [first, { ...first, kind: 'value', type: checker.getTypeOfSymbol(symbol) }] : [first]
}

const earlierSections = readFileSync(REPORT, 'utf8').split(/^# /m)

const sections = entries.map(({ name, file }) => {
  // A type is written out where it first occurs, so new exports go last, and released lines stay as they are.
  const earlier = earlierSections.find((section) => section.startsWith(`${name}\n`)) ?? ''
  const placeOf = (each) => earlier.indexOf(`\n${each.kind} ${each.name}: `) + 1 || earlier.length + 1
  const meanings = exportsOf(file).flatMap(meaningsOf)
  const lines = []
  for (const each of meanings.sort((a, b) => placeOf(a) - placeOf(b))) {
    const at = lines.push('') - 1
    const [first, ...overloads] = each.kind === 'value' ? each.type.getCallSignatures() : []
    const path = `  ${each.name}`
    // A new overload gets a line of its own, so that the released one stays as it is.
    const describeOverload = (call, index) =>
      lines.push(`${path}#${index + 2}: ${describeCall(call, `${path}#${index + 2}`, lines)}`)
    lines[at] =
      `${each.kind} ${each.name}: ${overloads.length > 0 ? describeCall(first, path, lines) : describe(each.type, path, lines, true)}`
    overloads.forEach(describeOverload)
  }
  return `# ${name}\n\n${lines.join('\n').replace(/see +/g, 'see ')}\n`
})
const report = `The public API, which every later release keeps. \`npm run api\` writes this file.\n\n${sections.join('\n')}`

const untyped = report.split('\n').filter((line) => /(?<![\w".])any(?![\w"])/.test(line))
if (untyped.length > 0) {
  console.error(`The public API must not use "any":\n${untyped.join('\n')}`)
  process.exit(1)
}
if (!process.argv.includes('--check')) writeFileSync(REPORT, report)
else if (readFileSync(REPORT, 'utf8') !== report) {
  console.error(`The public API differs from ${REPORT}. Run "npm run api", and make sure that the change only adds.`)
  process.exit(1)
}

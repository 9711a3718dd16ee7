import { median } from './measure.mjs'

const format = (value) =>
  Math.abs(value) >= 100 ? Math.round(value).toLocaleString('en-US') : String(Number(value.toPrecision(3)))

/** Prints the median and the range of each contender's figures. */
export function table(title, samples) {
  console.log(`\n${title}`)
  const width = Math.max(...Object.keys(samples).map((name) => name.length))
  for (const [name, figures] of Object.entries(samples)) {
    const spread = figures.length > 1 ? `  (${format(Math.min(...figures))} to ${format(Math.max(...figures))})` : ''
    console.log(`  ${name.padEnd(width)}  ${format(median(figures)).padStart(9)}${spread}`)
  }
}

/** Prints a figure beside its target, which is `{ atLeast }` or `{ atMost }`. */
export function target(what, value, { atLeast, atMost }) {
  const met = atLeast === undefined ? value <= atMost : value >= atLeast
  const bound = atLeast === undefined ? `at most ${format(atMost)}` : `at least ${format(atLeast)}`
  console.log(`  ${met ? 'met   ' : 'MISSED'}  ${what}: ${format(value)} (target: ${bound})`)
}

/** Undoes percent-encoding. Text with a broken escape is kept as it is. */
export function percentDecode(text: string): string {
  if (!text.includes('%')) return text
  try {
    return decodeURIComponent(text)
  } catch {
    return text
  }
}

/** As lenient servers do: a broken escape is kept, and does not hide the sound ones beside it. */
export function decodeEscapes(text: string): string {
  return text.replace(/(?:%[\da-f]{2})+/gi, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString())
}

export const percentEncode = (text: string) => Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&')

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
  return text.replace(/%[0-7][\da-f]|(?:%[89a-f][\da-f])+/gi, percentDecode)
}

export const percentEncode = (text: string) => Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&')

/** The text of a file, however its editor encoded it. */
export function decode(bytes: Uint8Array): string {
  const [first, second] = bytes
  // Without a mark, UTF-16 shows in the zero half of its first character.
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return new TextDecoder('utf-16le').decode(bytes)
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return new TextDecoder('utf-16be').decode(bytes)
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes)
  } catch {
    // A superset of ISO 8859-1, which is the classic encoding of `.properties`.
    return new TextDecoder('windows-1252').decode(bytes)
  }
}

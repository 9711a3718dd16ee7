const MAX_QUOTED_LENGTH = 120

/** Makes outside text safe to put in a message: quoted, on one line and short. */
export function quote(text: string): string {
  return JSON.stringify(text.length > MAX_QUOTED_LENGTH ? `${text.slice(0, MAX_QUOTED_LENGTH)}…` : text)
}

/** For text that is kept. V8 makes a part of a string as a view, which would keep a whole request's header alive. */
export const ownCopy = (text: string) => Buffer.from(text, 'utf16le').toString('utf16le')

// Far above any real configuration, and low enough that a wrong or runaway file is refused at once.
export const MAX_FILE_BYTES = 1024 * 1024
export const MAX_DEPTH = 32
export const MAX_DOCUMENTS = 100
/** In one file, with its aliases written out. */
export const MAX_VALUES = 50_000
/** What aliases, and apart from them placeholders, may grow a configuration to. */
export const MAX_EXPANDED_CHARACTERS = 8 * 1024 * 1024
export const MAX_PLACEHOLDER_DEPTH = 16
export const MAX_PROFILES = 64
/** Imported files and remote entries, together. */
export const MAX_IMPORTS = 100
export const MAX_TREE_FILES = 1000

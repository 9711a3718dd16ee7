import { isRecord } from '../support/schema.js'

/** Objects that are one value: half of one mixed with half of another would mean something else. */
const WHOLE_VALUES = new Set(['default', 'by', 'fallback', 'suppliers'])

/** Lays `over` on `base`, field by field. A list replaces a list, and `true` keeps the settings below it. */
export function overlay<T extends object>(base: T | undefined, over: T | undefined): T {
  const merged: Record<string, unknown> = { ...base }
  for (const [key, value] of Object.entries(over ?? {})) {
    const below = merged[key]
    if (value === undefined || (value === true && isPlain(below))) continue
    merged[key] = isPlain(value) && !WHOLE_VALUES.has(key) ? overlay(isPlain(below) ? below : {}, value) : value
  }
  return merged as T
}

/** The settings of a feature, or `undefined` if it is off. */
export function enabled<T extends object>(feature: T | boolean | undefined): Partial<T> | undefined {
  return feature === true ? {} : feature || undefined
}

export function isPlain(value: unknown): value is Record<string, unknown> {
  return isRecord(value) && Object.getPrototypeOf(value) === Object.prototype
}

/** Not `instanceof`: Hono replaces the global class, and undici and node-fetch bring their own. */
export function isResponse(value: unknown): value is Response {
  const { status, headers, arrayBuffer } = (value ?? {}) as Partial<Response>
  return typeof arrayBuffer === 'function' && typeof status === 'number' && typeof headers?.get === 'function'
}

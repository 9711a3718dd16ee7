/** How long an event stream may go on once its server has stopped listening, in case it is about to end. */
export const EVENT_STREAM_GRACE = 1000

/**
 * Whether a response is a subscription, to which its client connects again once it ends. The events that answer a POST,
 * such as a language model's, have an end of their own, and their client cannot ask for the rest.
 */
export const isEventStream = (method: unknown, contentType: unknown) =>
  method === 'GET' && /^\s*text\/event-stream\b/i.test(String(contentType))

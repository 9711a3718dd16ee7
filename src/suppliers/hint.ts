import type * as v from 'valibot'
import type { PickRequest } from '../core/request.js'
import { headerName, scalarText, section, text } from '../support/schema.js'
import { quote } from '../support/text/quote.js'
import { laneChoice } from './lane-choice.js'
import { describeMetadata, type Stage, type StageContext } from './stage.js'

export const hintSchema = section({
  /** Default `X-SC-LB-Hint`. */
  header: headerName,
  /** The hint of a request without the header. Default `default`. */
  value: scalarText,
  /** Default `hint`. */
  metadataKey: text,
})

export const HINT_HEADER = 'x-sc-lb-hint'

/** Prefers the instances that carry the request's hint. */
export function hint(options: v.InferOutput<typeof hintSchema>, context: StageContext): Stage {
  const { header = HINT_HEADER, value = 'default', metadataKey = 'hint' } = options
  const hinted = context.lists.index(({ metadata }) => metadata[metadataKey])
  const choose = laneChoice(context)
  const hintOf = (request: PickRequest) => request.lowerCaseHeader(header) || value
  return {
    narrow: (instances, request) => choose(hinted(instances, hintOf(request)), instances, request),
    whyDropped: (instance, request) =>
      `the hint is ${quote(hintOf(request))}, and ${describeMetadata(instance, metadataKey)}`,
  }
}

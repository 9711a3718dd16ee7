import type * as v from 'valibot'
import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { headerName, scalarText, section, text } from '../support/schema.js'
import { quote } from '../support/text/quote.js'
import { laneChoice } from './lane-choice.js'
import { describeMetadata, type StageContext } from './stage-context.js'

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
export function hint(
  delegate: ServiceInstanceListSupplier,
  options: v.InferOutput<typeof hintSchema>,
  context: StageContext,
): ServiceInstanceListSupplier {
  const { header = HINT_HEADER, value = 'default', metadataKey = 'hint' } = options
  const hinted = context.lists.index(({ metadata }) => metadata[metadataKey])
  const choose = laneChoice(context)
  const hintOf = (request: PickRequest) => request.lowerCaseHeader(header) || value
  return {
    name: 'hint',
    changes: delegate.changes,
    get(request: PickRequest) {
      const instances = delegate.get(request)
      return choose(hinted(instances, hintOf(request)), instances, request)
    },
    whyDropped: (instance, request: PickRequest) =>
      `the hint is ${quote(hintOf(request))}, and ${describeMetadata(instance, metadataKey)}`,
  }
}

// The built-in suppliers as users hold them. Each does what its option says.

import type { SupplierDecorator } from '../core/supplier.js'
import type { StageName } from '../options/options.js'
import type { Stages } from './stages.js'
import { checkedRequest } from './users-supplier.js'

/** Shared by the `import` and `require` copies of the package. */
export const STAGES = Symbol.for('evenkeel.stages.1')
const STAGE_NAME = Symbol.for('evenkeel.stage-name.1')

function builtIn(stage: StageName): SupplierDecorator {
  const decorate: SupplierDecorator = (delegate, context) => {
    const stages = (context as { [STAGES]?: Stages } | undefined)?.[STAGES]
    if (!stages) throw new TypeError(`the ${stage} supplier needs the context that your own supplier was given`)
    const supplier = stages.request(stage, delegate)
    return supplier === delegate ? delegate : { ...supplier, get: (request) => supplier.get(checkedRequest(request)) }
  }
  return Object.assign(decorate, { [STAGE_NAME]: stage })
}

/** The stage that `decorator` makes, if it is one of these. */
export const stageOf = (decorator: SupplierDecorator) => (decorator as { [STAGE_NAME]?: StageName })[STAGE_NAME]

export const canarySupplier: SupplierDecorator = builtIn('canary')
export const hintSupplier: SupplierDecorator = builtIn('hint')
export const apiVersionSupplier: SupplierDecorator = builtIn('api-version')
export const healthSupplier: SupplierDecorator = builtIn('health')
export const capacitySupplier: SupplierDecorator = builtIn('capacity')
export const retryAwareSupplier: SupplierDecorator = builtIn('retry-aware')
export const zoneSupplier: SupplierDecorator = builtIn('zone')
export const subnetSupplier: SupplierDecorator = builtIn('subnet')
export const subsetSupplier: SupplierDecorator = builtIn('subset')
export const slowStartSupplier: SupplierDecorator = builtIn('slow-start')
export const stickySupplier: SupplierDecorator = builtIn('sticky')
export const sameInstanceSupplier: SupplierDecorator = builtIn('same-instance')

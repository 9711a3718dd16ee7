import * as v from 'valibot'
import type { Logger } from '../../core/logger.js'
import { isRecord } from '../../core/schema.js'

export const loggerSchema = v.custom<Logger>(isRecord, 'must be a logger, such as console')

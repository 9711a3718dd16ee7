import * as v from 'valibot'
import { NO_INSTANCES } from '../core/instance.js'
import type { PickRequest } from '../core/request.js'
import type { ServiceInstanceListSupplier } from '../core/supplier.js'
import { splitPath } from '../support/patterns/path-pattern.js'
import { flag, headerName, scalarText, section, text, token, wholeNumber } from '../support/schema.js'
import { quote } from '../support/text/quote.js'
import { laneChoice } from './lane-choice.js'
import { describeMetadata, type StageContext } from './stage-context.js'

/** The places are tried in this order: header, query, path segment, media type parameter. */
export const apiVersionSchema = section({
  header: headerName,
  query: text,
  /** Counts from 0. */
  pathSegment: wholeNumber(0),
  /** A parameter of Accept or Content-Type, such as `version`. */
  mediaTypeParameter: token,
  /** The version of a request that names none. */
  default: v.pipe(
    scalarText,
    v.check((version) => normalizeVersion(version) !== undefined, 'must be a version such as 1.2'),
  ),
  /** A request with no version fails. Default false: it may go to any instance. */
  required: flag,
  /** With no instance of the version, use any. Default false. */
  fallback: flag,
  /** Default `API_VERSION`. */
  metadataKey: text,
})

type Options = v.InferOutput<typeof apiVersionSchema>

/** Keeps the instances that serve the API version which the request asks for. */
export function apiVersion(
  delegate: ServiceInstanceListSupplier,
  options: Options,
  context: StageContext,
): ServiceInstanceListSupplier {
  const { required = false, fallback = false, metadataKey = 'API_VERSION' } = options
  const choose = laneChoice(context)
  const serving = context.lists.index(({ metadata }) => normalizeVersion(metadata[metadataKey] ?? ''))
  return {
    name: 'api-version',
    changes: delegate.changes,
    get(request: PickRequest) {
      const instances = delegate.get(request)
      const asked = versionAsked(options, request)
      if (asked === undefined) return required ? NO_INSTANCES : instances
      const matching = serving(instances, normalizeVersion(asked) ?? '')
      return fallback ? choose(matching, instances, request) : matching
    },
    whyDropped(instance, request: PickRequest) {
      const asked = versionAsked(options, request)
      if (asked === undefined) return 'the request names no API version, and one is required'
      return `the request asks for API version ${quote(asked)}, and ${describeMetadata(instance, metadataKey)}`
    },
  }
}

/** `v1` and `1.0.0` are the same version. */
function normalizeVersion(version: string): string | undefined {
  const [, major, minor = 0, patch = 0] = /^\D*(\d+)(?:\.(\d+))?(?:\.(\d+))?$/.exec(version.trim()) ?? []
  return major === undefined ? undefined : `${Number(major)}.${Number(minor)}.${Number(patch)}`
}

function versionAsked(options: Options, request: PickRequest): string | undefined {
  const { header, query, pathSegment, mediaTypeParameter } = options
  return (
    (header && request.lowerCaseHeader(header)) ||
    (query && request.query(query)) ||
    (pathSegment !== undefined && splitPath(request.path ?? '')[pathSegment]) ||
    (mediaTypeParameter && mediaParameter(request, mediaTypeParameter.toLowerCase())) ||
    options.default
  )
}

function mediaParameter(request: PickRequest, name: string): string | undefined {
  const parts = `${request.header('accept') ?? ''},${request.header('content-type') ?? ''}`.split(/[,;]/)
  const found = parts.map((part) => part.trim()).find((part) => part.toLowerCase().startsWith(`${name}=`))
  return found?.slice(name.length + 1).replaceAll('"', '')
}

import { Readable } from 'node:stream'
import type { Engine } from '../engine/engine.js'
import type { Fetcher } from '../http/fetch/fetch.js'
import type { Internals } from '../http/internals.js'
import { overlay } from '../options/layers.js'
import { codeOf } from '../support/thrown.js'
import { CallLog } from './call-log.js'
import { CodecTable } from './codecs.js'
import { compress } from './compression.js'
import type { Definition } from './endpoint.js'
import { HttpStatusError, invalidArgument, invalidResponse, type Subject } from './errors.js'
import { type ConfiguredClients, configuredClients, settingsOf } from './live-settings.js'
import type { ClientRequest, ClientResponse } from './messages.js'
import type { CheckedOptions } from './options.js'
import { lowerCaseNames } from './parameters.js'
import { type EndpointPlan, planOf } from './plan.js'
import { sendFollowingRedirects } from './redirects.js'
import { type Args, buildRequest } from './request.js'
import { DecodedResponse, decodeBody } from './response.js'
import { isSuccess, type RawResponse } from './send.js'
import { validated } from './standard-schema.js'

/** Faults of the calling code, which a fallback would only hide. */
const MISTAKES = new Set(['INVALID_ARGUMENT', 'INVALID_CONFIG', 'UND_ERR_INVALID_ARG'])

/** One endpoint of one client: from the arguments of a call to its result. */
export class Operation {
  readonly #engine: Engine
  readonly #fetcher: Fetcher
  readonly #client: CheckedOptions
  readonly #key: string
  readonly #definition: Definition
  readonly #subject: Subject
  readonly #codecs: CodecTable
  readonly #configured: { readonly current: ConfiguredClients }
  /** The errors of this endpoint whose bodies fit its `error` schema. */
  readonly #errors = new WeakSet<object>()
  #planned: { readonly for: ConfiguredClients; readonly plan: EndpointPlan } | undefined

  constructor({ engine, fetcher }: Internals, client: CheckedOptions, key: string, definition: Definition) {
    this.#engine = engine
    this.#fetcher = fetcher
    this.#client = client
    this.#key = key
    this.#definition = definition
    this.#subject = { serviceId: client.service, name: `${client.name}.${key}` }
    this.#codecs = new CodecTable(client.codecs, definition.collectionFormat ?? 'exploded')
    this.#configured = configuredClients(engine)
  }

  async call(args: Args = {}): Promise<unknown> {
    try {
      const plan = this.#plan()
      const response = await this.#perform(plan, args)
      if (isSuccess(response.status)) return await this.#resultOf(response)
      if (response.status === 404 && (this.#definition.dismiss404 ?? plan.settings.dismiss404)) return undefined
      const error = await this.#errorOf(response)
      throw (await this.#client.errorDecoder?.(error)) ?? error
    } catch (error) {
      const fallback = this.#client.fallbacks.get(this.#key)
      if (!fallback || MISTAKES.has(codeOf(error) ?? '') || args.signal?.aborted) throw error
      return fallback(error, args)
    }
  }

  async response(args: Args = {}): Promise<ClientResponse & { ok: boolean }> {
    const response = await this.#perform(this.#plan(), args)
    const { status, headers, body } = response
    const ok = isSuccess(status)
    return { ok, status, headers, body: ok ? await this.#resultOf(response) : body }
  }

  isError(error: unknown): boolean {
    return this.#errors.has(error as object)
  }

  #plan(): EndpointPlan {
    const { current } = this.#configured
    if (this.#planned?.for === current) return this.#planned.plan
    const { service, name, settings } = this.#client
    const plan = planOf(service, this.#definition, settingsOf(name, settings, current))
    this.#planned = { for: current, plan }
    return plan
  }

  async #perform(plan: EndpointPlan, args: Args): Promise<ClientResponse> {
    const request = await buildRequest(this.#key, this.#definition, plan, this.#codecs, args).catch((error) => {
      throw invalidArgument(this.#subject, error)
    })
    for (const intercept of this.#client.onRequest) {
      await intercept(request)
      lowerCaseNames(request.headers)
    }

    const { logLevel = 'none' } = plan.settings
    const log =
      logLevel === 'none' ? undefined : new CallLog(this.#engine.environment, logLevel, this.#subject.name, request)
    let raw: RawResponse | undefined
    try {
      raw = await this.#send(plan, request, args)
      const response = await this.#decode(plan, raw)
      log?.answered(response)
      for (const intercept of this.#client.onResponse) await intercept(response, request)
      // An interceptor may have turned a success into a failure, whose stream nobody will read.
      if (!isSuccess(response.status)) discard(raw.body)
      return response
    } catch (error) {
      discard(raw?.body)
      log?.failed(error)
      throw error
    }
  }

  async #send(plan: EndpointPlan, request: ClientRequest, { signal, evenkeel }: Args): Promise<RawResponse> {
    if (plan.settings.compression?.request) await compress(request, plan.settings)
    const overrides = evenkeel ? overlay(plan.overrides, evenkeel) : plan.overrides
    const streams = this.#definition.responseType === 'stream'
    return sendFollowingRedirects(
      { engine: this.#engine, fetcher: this.#fetcher, subject: this.#subject, plan, overrides, signal, streams },
      request,
    )
  }

  async #decode(plan: EndpointPlan, raw: RawResponse): Promise<ClientResponse> {
    try {
      return new DecodedResponse(raw, await decodeBody(raw, this.#definition, this.#codecs, plan.maxBytes))
    } catch (error) {
      throw invalidResponse(this.#subject, raw.status, error)
    }
  }

  async #resultOf({ status, body }: ClientResponse): Promise<unknown> {
    const { response: schema } = this.#definition
    try {
      return schema ? await validated(schema, body, 'body') : body
    } catch (error) {
      discard(body)
      const cause = body === undefined ? new TypeError('its body is empty, and the response schema needs one') : error
      throw invalidResponse(this.#subject, status, cause)
    }
  }

  async #errorOf({ status, headers, body }: ClientResponse): Promise<HttpStatusError> {
    const validation = (await this.#definition.error?.['~standard'].validate(body)) ?? { value: body }
    const error = new HttpStatusError(
      this.#subject,
      { status, headers, body },
      validation.issues ? body : validation.value,
    )
    if (!validation.issues) this.#errors.add(error)
    return error
  }
}

/** An unread stream would hold its connection. */
function discard(body: unknown): void {
  if (body instanceof Readable) body.destroy()
}

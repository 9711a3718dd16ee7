// The types of a client's methods, worked out from its endpoints.

import type { Readable } from 'node:stream'
import type { CallOptions } from '../options/options.js'
import type { Endpoint } from './endpoint.js'
import type { HttpStatusError } from './errors.js'
import type { ClientResponse } from './messages.js'
import type { StandardSchema } from './standard-schema.js'

type Scalar = string | number | bigint | boolean | Date
type PathValue = Scalar | readonly Scalar[]

/** An interface, so that the compiler's messages give its name and not its members. */
interface Values {
  readonly [name: string]: Scalar | null | undefined | readonly (Scalar | null | undefined)[]
}

/** Makes the compiler show an object's members in its messages, instead of how they were worked out. */
type Flat<T> = { [Key in keyof T]: T[Key] } & {}

type NameOf<Rest> = Rest extends `${infer Inside}}${string}`
  ? Inside extends `${infer Name}:${string}`
    ? Name
    : Inside
  : never
/** What follows a variable's closing brace, which is not that of a `{3}` in its pattern. */
type After<Rest> = Rest extends `${infer Inside}}${infer Next}`
  ? Inside extends `${string}{${string}`
    ? After<Next>
    : Next
  : ''
type Variables<Path> = Path extends `${string}{${infer Rest}` ? NameOf<Rest> | Variables<After<Rest>> : never

type PathParams<Names extends string> = Flat<
  { [Name in Exclude<Names, `;${string}`> as Name extends `*${infer Bare}` ? Bare : Name]: PathValue } & {
    [Name in Names as Name extends `;${infer Bare}` ? Bare : never]?: PathValue | undefined
  }
>

type InputOf<Options, Key extends string, Otherwise> =
  Options extends Record<Key, StandardSchema<infer Input, unknown>> ? Input : Otherwise
type OutputOf<Options, Key extends string, Otherwise> =
  Options extends Record<Key, StandardSchema<unknown, infer Output>> ? Output : Otherwise

/** A group of parameters may be left out if each of them may. */
type Group<Key extends string, T> = Record<never, never> extends T ? { [_ in Key]?: T } : { [_ in Key]: T }

type Params<Path extends string, Options> = string extends Path
  ? Group<'params', InputOf<Options, 'params', Values>>
  : [Variables<Path>] extends [never]
    ? unknown
    : Group<'params', Narrowed<PathParams<Variables<Path>>, InputOf<Options, 'params', unknown>>>
type Narrowed<All, Declared> = Flat<Omit<All, keyof Declared> & Declared>

type Body<Options> = Options extends { body: StandardSchema<infer Input, unknown> }
  ? undefined extends Input
    ? { body?: Input }
    : { body: Input }
  : unknown

/** Named for the same reason as `Values`. */
interface Overrides extends CallOptions {}

export interface CallControl {
  signal?: AbortSignal | undefined
  /** Overrides for this call, as in `lb.fetch`. */
  evenkeel?: Overrides | undefined
}

export type Arguments<E extends Endpoint> = Flat<
  Params<E['path'], E['options']> &
    Group<'query', InputOf<E['options'], 'query', Values>> &
    Group<'headers', InputOf<E['options'], 'headers', Values>> &
    Group<'cookies', InputOf<E['options'], 'cookies', Values>> &
    Body<E['options']> &
    CallControl
>

interface Unparsed {
  json: unknown
  text: string
  bytes: Buffer
  stream: Readable
}

type Answer<Options> = OutputOf<
  Options,
  'response',
  Options extends { responseType: infer Type extends keyof Unparsed } ? Unparsed[Type] : unknown
>

type Dismissed<Options, ByClient> = true extends (Options extends { dismiss404: infer Own } ? Own : ByClient)
  ? undefined
  : never

export type Result<E extends Endpoint, Dismiss404> = Answer<E['options']> | Dismissed<E['options'], Dismiss404>

type Given<Args> = Record<never, never> extends Args ? [args?: Args] : [args: Args]

export interface ClientMethod<Args, Value, Body = Value, ErrorBody = unknown> {
  (...args: Given<Args>): Promise<Value>
  /** The whole response, of any status. `dismiss404`, the error decoder and the fallback do not apply. */
  response(...args: Given<Args>): Promise<(ClientResponse<Body> & { ok: true }) | (ClientResponse & { ok: false })>
  /** Whether `error` is a refusal from this endpoint whose body fits the endpoint's `error` schema. */
  isError(error: unknown): error is HttpStatusError<ErrorBody>
}

export type Endpoints = Readonly<Record<string, Endpoint>>

export type Client<All extends Endpoints, Dismiss404 extends boolean = false> = {
  readonly [Name in keyof All]: ClientMethod<
    Arguments<All[Name]>,
    Result<All[Name], Dismiss404>,
    Answer<All[Name]['options']>,
    OutputOf<All[Name]['options'], 'error', unknown>
  >
}

export type Fallbacks<All extends Endpoints, Dismiss404> = {
  readonly [Name in keyof All]?: (
    cause: unknown,
    args: Arguments<All[Name]>,
  ) => Result<All[Name], Dismiss404> | Promise<Result<All[Name], Dismiss404>>
}

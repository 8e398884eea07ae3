// Gives `call` and `callAll` the argument and result types of a procedures module. Nothing here exists at run time.
//
// A program that names the module's type, as in `connect<typeof procedures>(…)`, is held to it. One that only passes the
// module to `open` gets the same result types, but a call that does not match is untyped and not an error, because such a
// program may have been written without these types.

import type { Procedure } from '../protocol/procedure.js';
import type { Database, ProcedureCall, TransactionOptions } from './database.js';
import type { TimeoutOptions } from './options.js';
import type { CommitOption, ManualTransaction, Transaction } from './transaction.js';

type NameIn<Module> = Exclude<
  { [Name in keyof Module]: Module[Name] extends Procedure ? Name : never }[keyof Module] & string,
  'default'
>;

type ArgsOf<Module, Name> = Module[Name & keyof Module] extends Procedure<infer Args> ? Args : never;
type ResultOf<Module, Name> = Module[Name & keyof Module] extends Procedure<never, infer Result> ? Result : never;

/** The arguments may be left out if the procedure accepts `undefined`. */
type Rest<Args, Options> = undefined extends Args ? [args?: Args, options?: Options] : [args: Args, options?: Options];

type CallIn<Module> = {
  [Name in NameIn<Module>]: undefined extends ArgsOf<Module, Name>
    ? readonly [name: Name, args?: ArgsOf<Module, Name>]
    : readonly [name: Name, args: ArgsOf<Module, Name>];
}[NameIn<Module>];

type ResultsOf<Module, Calls> = {
  -readonly [Index in keyof Calls]: Calls[Index] extends readonly [infer Name, unknown?]
    ? ResultOf<Module, Name>
    : never;
};

/** It is `never`, which rules an overload out, unless the caller has given `Given` as a type argument. */
export type OnlyWith<Given, Type> = [Given] extends [never] ? never : Type;

interface CheckedCall<Module, Options> {
  /** With the type of its result, a call is not checked. */
  <Result = never>(name: OnlyWith<Result, string>, args?: unknown, options?: Options): Promise<NoInfer<Result>>;
  <Name extends NameIn<Module>>(
    name: Name,
    ...rest: Rest<ArgsOf<Module, Name>, Options>
  ): Promise<ResultOf<Module, Name>>;
}

export interface TypedTransaction<Module> extends Transaction {
  call: CheckedCall<Module, CommitOption>;
}

/** A database whose calls are checked against the type of its procedures module. */
export interface TypedDatabase<Module> extends Database {
  call: CheckedCall<Module, TimeoutOptions>;
  callAll<Results extends unknown[] = never>(
    calls: OnlyWith<Results, readonly ProcedureCall[]>,
    options?: TimeoutOptions,
  ): Promise<NoInfer<Results>>;
  callAll<const Calls extends readonly CallIn<Module>[]>(
    calls: Calls,
    options?: TimeoutOptions,
  ): Promise<ResultsOf<Module, Calls>>;
  transaction<Result>(
    callback: (tx: TypedTransaction<Module>) => Result | Promise<Result>,
    options?: TransactionOptions,
  ): Promise<Result>;
  begin(options?: TimeoutOptions): Promise<TypedTransaction<Module> & Omit<ManualTransaction, 'call'>>;
}

// In the first overloads below, two type parameters have no default, so that a call with one type argument passes them
// over. `Result` is a parameter so that the type which the caller expects still comes first.

interface InferredCall<Module, Options> {
  <Name extends NameIn<Module>, Args extends Rest<ArgsOf<Module, Name>, Options>, Result = ResultOf<Module, Name>>(
    name: Name,
    ...rest: Args
  ): Promise<Result>;
  <Result = unknown>(name: string, args?: unknown, options?: Options): Promise<Result>;
}

export interface InferredTransaction<Module> extends Transaction {
  call: InferredCall<Module, CommitOption>;
}

/** A database whose calls have the result types of its procedures module wherever they match that. */
export interface InferredDatabase<Module> extends Database {
  call: InferredCall<Module, TimeoutOptions>;
  callAll<
    const Calls extends readonly CallIn<Module>[],
    Options extends TimeoutOptions,
    Results extends unknown[] = Extract<ResultsOf<Module, Calls>, unknown[]>,
  >(calls: Calls, options?: Options): Promise<Results>;
  callAll<Results extends unknown[] = unknown[]>(
    calls: readonly ProcedureCall[],
    options?: TimeoutOptions,
  ): Promise<Results>;
  transaction<Result>(
    callback: (tx: InferredTransaction<Module>) => Result | Promise<Result>,
    options?: TransactionOptions,
  ): Promise<Result>;
  begin(options?: TimeoutOptions): Promise<InferredTransaction<Module> & Omit<ManualTransaction, 'call'>>;
}

// A Database's knowledge of where things go: the latest committed catalog that it has heard of, and
// the keys of procedures. Either may be out of date or missing: shards say so, and nothing runs wrongly.

import type { Procedures } from '../protocol/procedure.js';
import { keyOfCall } from '../protocol/procedure-key.js';
import { encodeValue } from '../protocol/procedure-value.js';
import type { Step } from '../protocol/shard-messages.js';
import { Router } from '../query/router.js';
import { SprintError } from '../runtime/sprint-error.js';
import { type Catalog, emptyCatalog } from '../sql/catalog/catalog.js';
import { shardOf } from '../sql/catalog/keys.js';

export interface Schema {
  readonly catalog: Catalog;
  readonly router: Router;
}

/** A call on its way to the shard that will run it. */
export interface Call {
  readonly name: string;
  readonly step: Step;
  shard: number;
  redirects: number;
}

export function schemaOf(catalog: Catalog): Schema {
  return { catalog, router: new Router(catalog) };
}

export class Planner {
  readonly #procedures: Procedures;
  /** Whether a procedure has always run on the shard of its key, by name. */
  readonly #predictable = new Map<string, boolean>();
  #schema: Schema;

  constructor(shards: number, procedures: Procedures) {
    this.#procedures = procedures;
    this.#schema = schemaOf(emptyCatalog(shards));
  }

  get schema(): Schema {
    return this.#schema;
  }

  /** The old router is left to the garbage collector, since a statement may still be using it. */
  adopt(catalog: Catalog): void {
    if (catalog.version > this.#schema.catalog.version) this.#schema = schemaOf(catalog);
  }

  /** Without the procedure's module, the call starts at shard 0, which knows where it belongs. */
  call(name: string, args: unknown): Call {
    if (typeof name !== 'string') throw new SprintError('MISUSE', 'The name of a procedure must be a string.');
    const step: Step = { type: 'call', name, args: encodeValue(args, `The arguments of procedure "${name}"`) };
    const procedure = this.#procedures.get(name);
    const shard = procedure === undefined ? 0 : shardOf(keyOfCall(name, procedure, args), this.#schema.catalog);
    return { name, step, shard, redirects: 0 };
  }

  redirect(call: Call, shard: number): void {
    if (this.#procedures.has(call.name)) this.#predictable.set(call.name, false);
    call.shard = shard;
    if (++call.redirects < 3) return;
    throw new SprintError(
      'UNSUPPORTED',
      `Procedure "${call.name}" uses both partitioned and unpartitioned tables, which live on different shards. Partition or replicate the latter.`,
    );
  }

  ran({ name }: Call): void {
    if (!this.#predictable.has(name) && this.#procedures.has(name)) this.#predictable.set(name, true);
  }

  /** Whether the call can be expected to run where it is sent. */
  isPredictable({ name }: Call): boolean {
    return this.#predictable.get(name) === true;
  }

  close(): void {
    this.#schema.router.close();
  }
}

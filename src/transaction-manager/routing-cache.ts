// What one Database knows about where to send work: the latest committed catalog that it has heard of, and the
// functions that give each procedure's key. Either may be stale or missing. That costs only a retry, because a shard
// checks the catalog version or the key of each request, and runs nothing that was sent to it wrongly.

import type { Procedures } from '../protocol/procedure.js';
import { keyOfCall } from '../protocol/procedure-key.js';
import { encodeValue } from '../protocol/procedure-value.js';
import { currentOptimizations } from '../query/optimizations.js';
import { Router } from '../query/router.js';
import { SprintError } from '../runtime/sprint-error.js';
import { type Catalog, emptyCatalog } from '../sql/catalog/catalog.js';
import { shardOf } from '../sql/catalog/keys.js';
import { hasSpanningConstraints } from '../sql/constraints/constraints.js';
import { ExpiredTables } from './expired-tables.js';
import type { ProcedureTask } from './tasks.js';

/** One version of the catalog, with the router that plans statements for it. */
export interface CatalogRouting {
  readonly catalog: Catalog;
  readonly router: Router;
}

export class RoutingCache {
  readonly expired = new ExpiredTables();
  readonly procedures: Procedures;
  /** For each procedure that has been called, whether it has always run on the shard of its key. */
  readonly #runsOnKeyShard = new Map<string, boolean>();
  readonly #optimizations = currentOptimizations();
  #latest: CatalogRouting;

  constructor(shards: number, procedures: Procedures) {
    this.procedures = procedures;
    this.#latest = this.routingFor(emptyCatalog(shards));
  }

  get latest(): CatalogRouting {
    return this.#latest;
  }

  routingFor(catalog: Catalog, migrating = false): CatalogRouting {
    return { catalog, router: new Router(catalog, this.#optimizations, this.procedures.functions, migrating) };
  }

  /** Switches to a newer catalog. The old router is not closed, because a statement may still be using it. */
  adopt(catalog: Catalog): void {
    if (catalog.version > this.#latest.catalog.version) this.#latest = this.routingFor(catalog);
  }

  /** Encodes and routes a call. If this client lacks the procedure, the call goes to shard 0, which redirects it. */
  call(name: string, args: unknown): ProcedureTask {
    if (typeof name !== 'string') throw new SprintError('MISUSE', 'The name of a procedure must be a string.');
    const step: ProcedureTask['step'] = {
      type: 'call',
      name,
      args: encodeValue(args, `The arguments of procedure "${name}"`),
    };
    const procedure = this.procedures.get(name);
    const shard = procedure === undefined ? 0 : shardOf(keyOfCall(name, procedure, args), this.#latest.catalog);
    return { name, step, shard, redirects: 0, spans: false };
  }

  /** Points a call at the shard that another shard has named. Throws if shards keep passing the call back and forth. */
  redirect(call: ProcedureTask, shard: number): void {
    if (this.procedures.has(call.name)) this.#runsOnKeyShard.set(call.name, false);
    call.shard = shard;
    if (++call.redirects < 3) return;
    throw new SprintError(
      'UNSUPPORTED',
      `Procedure "${call.name}" uses both partitioned and unpartitioned tables, which live on different shards. Partition or replicate the latter.`,
    );
  }

  noteRan({ name }: ProcedureTask): void {
    if (!this.#runsOnKeyShard.has(name) && this.procedures.has(name)) this.#runsOnKeyShard.set(name, true);
  }

  /** Whether earlier calls of this procedure suggest that this one will not have to be sent again. */
  runsWhereSent({ name }: ProcedureTask): boolean {
    return this.#runsOnKeyShard.get(name) === true && !hasSpanningConstraints(this.#latest.router.schema);
  }

  close(): void {
    this.#latest.router.close();
  }
}

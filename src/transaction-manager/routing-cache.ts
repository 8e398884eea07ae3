// What one Database knows about where to send work: the latest committed catalog that it has heard of, and the
// functions that give each procedure's key. Either may be stale or missing. That costs only a retry, because a shard
// checks the catalog version or the key of each request, and runs nothing that was sent to it wrongly.

import { keyOfCall } from '../procedures/procedure-key.js';
import { type ProcedureCode, ProcedureVersions } from '../procedures/versions.js';
import { type Procedures, unloadedProcedures } from '../protocol/procedure.js';
import { encodeValue } from '../protocol/procedure-value.js';
import type { Redirection } from '../protocol/shard-messages.js';
import { currentOptimizations } from '../query/optimizations.js';
import { Router } from '../query/router.js';
import type { Clock } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import { type Catalog, type Deployment, emptyCatalog, laterDeployment } from '../sql/catalog/catalog.js';
import { shardOf } from '../sql/catalog/keys.js';
import { hasSpanningConstraints } from '../sql/constraints/constraints.js';
import type { Key } from '../sql/values.js';
import { ExpiredTables } from './expired-tables.js';
import type { ProcedureTask } from './tasks.js';

/** One version of the catalog, with the router that plans statements for it. */
export interface CatalogRouting {
  readonly catalog: Catalog;
  readonly router: Router;
}

/** How long a statement waits for the client to load newly deployed code, before it asks the shard again. */
const LOAD_WAIT_MS = 20;

export class RoutingCache {
  readonly expired = new ExpiredTables();
  readonly #clock: Clock;
  readonly #versions: ProcedureVersions;
  /** For each procedure that has been called, whether it has always run on the shard of its key. */
  readonly #runsOnKeyShard = new Map<string, boolean>();
  readonly #optimizations = currentOptimizations();
  readonly #refresh: () => Promise<unknown>;
  #isRefreshing = false;
  #latest: CatalogRouting;
  #deployment: Deployment | undefined;
  /** The newest procedures that this client has. Only their key functions are used, so they may be out of date. */
  #keyed: Procedures;

  /** `refresh` asks a shard for its catalog, and passes that to `adopt`. */
  constructor(clock: Clock, shards: number, code: ProcedureCode, refresh: () => Promise<unknown>) {
    this.#refresh = refresh;
    this.#clock = clock;
    this.#versions = new ProcedureVersions(clock, code);
    this.#keyed = code.procedures;
    this.#latest = this.routingFor(emptyCatalog(shards));
  }

  get latest(): CatalogRouting {
    return this.#latest;
  }

  routingFor(catalog: Catalog, migrating = false): CatalogRouting {
    return {
      catalog,
      router: new Router(catalog, this.#optimizations, this.proceduresOf(catalog).functions, migrating),
    };
  }

  /** The code that the client may run under a catalog. That is none if it lacks the deployed version. */
  proceduresOf({ deployment }: Catalog): Procedures {
    const procedures = this.#versions.of(deployment);
    if (procedures) return procedures;
    return unloadedProcedures(deployment && `This client ${this.#versions.describeLack(deployment)}.`);
  }

  /**
   * Switches to a newer catalog. The old router is not closed, because a statement may still be using it. While the
   * client is loading the catalog's procedures it keeps the old catalog, and returns a pause to make before the next try.
   */
  adopt(catalog: Catalog): Promise<void> | undefined {
    if (catalog.version <= this.#latest.catalog.version) return undefined;
    this.#deployment = laterDeployment(this.#deployment, catalog.deployment);
    if (!this.#versions.seek(catalog.deployment)) return new Promise((done) => this.#clock.after(LOAD_WAIT_MS, done));
    this.#latest = this.routingFor(catalog);
    return undefined;
  }

  /** Encodes and routes a call. If this client lacks the procedure, the call goes to shard 0, which redirects it. */
  call(name: string, args: unknown): ProcedureTask {
    if (typeof name !== 'string') throw new SprintError('MISUSE', 'The name of a procedure must be a string.');
    const step: ProcedureTask['step'] = {
      type: 'call',
      name,
      args: encodeValue(args, `The arguments of procedure "${name}"`),
    };
    return {
      name,
      step,
      shard: this.#shardOf(name, args),
      routedAt: this.#latest.catalog.version,
      redirects: 0,
      spans: false,
    };
  }

  /** The key of a call that has just been routed, if this client can compute it. */
  keyOf(name: string, args: unknown): Key | undefined {
    const procedure = this.#keyed.get(name);
    try {
      return procedure && keyOfCall(name, procedure, args);
    } catch {
      return undefined;
    }
  }

  /** Points a call at the shard that another shard has named. Throws if shards keep passing the call back and forth. */
  redirect(call: ProcedureTask, { shard, deployment, switchedAt = 0 }: Redirection): void {
    this.#deployment = laterDeployment(this.#deployment, deployment);
    this.#versions.seek(deployment);
    call.shard = shard;
    if (switchedAt > call.routedAt) {
      // The key's slot may have moved, which says nothing about the procedure.
      call.routedAt = switchedAt;
      call.hasMoved = true;
      call.redirects = 0;
      if (switchedAt > this.#latest.catalog.version) this.#refreshSoon();
      return;
    }
    if (this.#keyed.has(call.name) && !call.hasMoved) this.#runsOnKeyShard.set(call.name, false);
    if (++call.redirects < 3) return;
    throw new SprintError(
      'UNSUPPORTED',
      `Procedure "${call.name}" uses both partitioned and unpartitioned tables, which live on different shards. Partition or replicate the latter.`,
    );
  }

  noteRan({ name }: ProcedureTask): void {
    if (!this.#runsOnKeyShard.has(name) && this.#keyed.has(name)) this.#runsOnKeyShard.set(name, true);
  }

  /** Whether earlier calls of this procedure suggest that this one will not have to be sent again. */
  runsWhereSent({ name }: ProcedureTask): boolean {
    return this.#runsOnKeyShard.get(name) === true && !hasSpanningConstraints(this.#latest.router.schema);
  }

  close(): void {
    this.#latest.router.close();
  }

  /** A client that only calls procedures gets no catalog from their answers. If this fails, the next redirection asks again. */
  #refreshSoon(): void {
    if (this.#isRefreshing) return;
    this.#isRefreshing = true;
    const done = (): void => {
      this.#isRefreshing = false;
    };
    this.#refresh().then(done, done);
  }

  #shardOf(name: string, args: unknown): number {
    const newest = this.#versions.of(this.#deployment) ?? this.#keyed;
    if (newest !== this.#keyed) this.#runsOnKeyShard.clear();
    this.#keyed = newest;
    const procedure = newest.get(name);
    try {
      return procedure === undefined ? 0 : shardOf(keyOfCall(name, procedure, args), this.#latest.catalog);
    } catch {
      // The deployed version may accept these arguments, so only a shard can refuse them.
      this.#runsOnKeyShard.set(name, false);
      return 0;
    }
  }
}

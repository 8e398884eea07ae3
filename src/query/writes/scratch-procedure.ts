// Runs a procedure in the client, because one of its statements has met a row of another key through a constraint. The
// procedure is synchronous, and its rows are on the shards. So it is interrupted at each statement whose rows have not
// been fetched, and starts again once they have.

import { callProcedure, decodeArguments, type Execute } from '../../procedures/procedure-call.js';
import { keyOfCall } from '../../procedures/procedure-key.js';
import type { Procedure } from '../../protocol/procedure.js';
import { rowMakerFor } from '../../protocol/rows.js';
import { rolledBack } from '../../protocol/shard-messages.js';
import { invariant } from '../../runtime/invariant.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { Analysis, isRowStatement } from '../../sql/analysis/analysis.js';
import { Confinement } from '../../sql/analysis/confinement.js';
import type { PostponedSteps } from '../../sql/analysis/postponed-steps.js';
import { shardOf } from '../../sql/catalog/keys.js';
import type { Schema } from '../../sql/catalog/schema.js';
import { statementOf } from '../../sql/syntax/statement.js';
import type { Key, Value } from '../../sql/values.js';
import { Declined } from '../alternatives.js';
import { MissingRows } from '../executor/missing-rows.js';
import { Program } from '../executor/program.js';
import { ReferenceWrite } from '../executor/reference-write.js';
import { RowFetcher, signatureOf } from '../executor/row-fetcher.js';
import type { ScratchDatabase } from '../executor/scratch.js';
import type { Optimizations } from '../optimizations.js';
import { GatherPlan } from '../planner/gather-plan.js';
import { Pushdowns } from '../planner/pushdown.js';
import type { ShardAccess } from '../route.js';
import { canFindDependentRows, partialTables } from './dependent-rows.js';
import { type CountedStatement, ScratchCounters } from './scratch-counters.js';

/** After this many fetches for one statement, all that the procedure's shard has of its tables is fetched. */
const MAX_FETCHES = 8;
/** No fetch may depend on the rows of another, since the procedure may have changed those. */
const FILTERS_ONLY: Optimizations = new Set(['filter-rows']);

interface KnownStatement extends CountedStatement {
  readonly confinement: Confinement;
  readonly gather: GatherPlan;
  readonly postponed: PostponedSteps | undefined;
  /** The signatures of the fetches that have been made. Undefined once the tables hold all that it can need. */
  fetched: Set<string> | undefined;
}

/** Is thrown through the procedure. */
class Interruption {
  readonly fetch: () => Promise<void>;

  constructor(fetch: () => Promise<void>) {
    this.fetch = fetch;
  }
}

export class ScratchProcedure {
  readonly #schema: Schema;
  readonly #fetcher: RowFetcher;
  readonly #foreignKeys: boolean;
  readonly #missing: MissingRows;
  readonly #statements = new Map<string, KnownStatement | SprintError>();
  #program: Program;
  /** No statement so far needs a copy of a virtual table. */
  #postpones = true;

  constructor(access: ShardAccess, schema: Schema, foreignKeys: boolean) {
    this.#schema = schema;
    this.#fetcher = new RowFetcher(access);
    this.#foreignKeys = foreignKeys;
    this.#missing = new MissingRows(this.#schema, this.#fetcher, foreignKeys);
    this.#program = this.#programFor([]);
  }

  /** Returns the procedure's value, encoded. */
  async run(name: string, procedure: Procedure<unknown>, encoded: Uint8Array): Promise<Uint8Array> {
    const key = keyOfCall(name, procedure, decodeArguments(name, encoded));
    const call = (scratch: ScratchDatabase): Uint8Array => {
      scratch.sqlite.exec('SAVEPOINT call');
      try {
        return callProcedure(name, procedure, decodeArguments(name, encoded), this.#executor(scratch, name, key));
      } catch (error) {
        if (scratch.sqlite.inTransaction) scratch.sqlite.exec('ROLLBACK TO call');
        throw error;
      }
    };
    for (;;) {
      try {
        return await new ReferenceWrite(this.#program, this.#program.tables).perform(
          this.#fetcher,
          call,
          this.#missing,
        );
      } catch (thrown) {
        if (!(thrown instanceof Interruption)) throw thrown;
        await thrown.fetch();
      }
    }
  }

  #executor(scratch: ScratchDatabase, name: string, key: Key): Execute {
    const counters = new ScratchCounters(scratch);
    return (sql, params, read) => {
      // The procedure could catch an error and go on, and it holds the application's thread.
      if (this.#fetcher.access.remainingMs < 0) {
        const timeout = new SprintError('TIMEOUT', `Procedure "${name}" ran past its deadline.`);
        throw new Interruption(() => Promise.reject(timeout));
      }
      if (!scratch.sqlite.inTransaction) throw rolledBack();
      const statement = this.#statements.get(sql);
      if (statement === undefined) throw new Interruption(() => this.#learn(sql));
      if (statement instanceof SprintError) throw statement;
      const { confinement, gather, postponed, fetched } = statement;
      const values = confinement.bind(params, key);
      const signature = signatureOf(gather.fetches.flatMap((fetch) => gather.query(fetch, values).params));
      if (gather.fetches.length > 0 && fetched && !fetched.has(signature))
        throw new Interruption(() => this.#fetch(statement, values, signature, key));
      const result = scratch.steps.during(postponed, () => counters.run(statement, values));
      return read(result, rowMakerFor(result.columns));
    };
  }

  async #learn(sql: string): Promise<void> {
    let planned: ReturnType<typeof planStatement>;
    try {
      planned = planStatement(this.#schema, sql, this.#foreignKeys);
    } catch (error) {
      if (!(error instanceof SprintError)) throw error;
      this.#statements.set(sql, error);
      return;
    }
    const { analysis, program, confinement, gather } = planned;
    const partial = canFindDependentRows(analysis, program) ? partialTables(analysis, program, gather.tables) : [];
    await this.#missing.expect(program, analysis.change?.effects, new Set(partial));
    const { postponed, readsLastRowid } = program;
    const { write } = analysis.change ?? {};
    const counted = { sql, write, toView: !!write && !!this.#schema.view(write.name), readsLastRowid };
    this.#statements.set(sql, { ...counted, confinement, gather, postponed, fetched: new Set() });
    this.#postpones &&= program.virtualReads.size === 0;
    this.#program = this.#programFor([...this.#statements].flatMap(([text, each]) => ('gather' in each ? text : [])));
  }

  async #fetch(statement: KnownStatement, values: readonly Value[], signature: string, key: Key): Promise<void> {
    const { gather, fetched } = statement;
    if (fetched && fetched.add(signature).size <= MAX_FETCHES) {
      try {
        await gather.gather(this.#fetcher, values);
        return;
      } catch (error) {
        if (!(error instanceof Declined)) throw error;
      }
    }
    statement.fetched = undefined;
    const home = shardOf(key, this.#schema.catalog);
    for (const table of gather.tables) await this.#fetcher.fetchWhole(table, table.imageColumns, table.key && home);
  }

  #programFor(alongside: readonly string[]): Program {
    // Each statement brings the texts of its own steps.
    const postponed = this.#postpones ? { texts: new Map(), commute: true } : undefined;
    return new Program(this.#schema, 'SELECT 0', { foreignKeys: this.#foreignKeys, alongside, postponed });
  }
}

/** Throws what the shard would throw for the statement. */
function planStatement(schema: Schema, sql: string, foreignKeys: boolean) {
  const statement = statementOf(sql);
  const analysis = isRowStatement(statement) ? new Analysis(schema, statement) : undefined;
  const confinement = new Confinement(sql, analysis);
  invariant(analysis, 'a statement without an analysis is refused');
  const program = new Program(schema, sql, { foreignKeys, postponed: analysis.change?.effects.postponed });
  if (program.refusal) throw program.refusal;
  const pushdowns = new Pushdowns(analysis, new Set(), program.readsSubtypes);
  return { analysis, program, confinement, gather: new GatherPlan(analysis, FILTERS_ONLY, pushdowns, program) };
}

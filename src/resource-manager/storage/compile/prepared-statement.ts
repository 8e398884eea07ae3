// Everything that a shard knows about one text of SQL under the current schema: its program, the locks that it needs,
// the keys that a procedure may give it, and the shape of its rows. This is the shard's one cache entry for that text.
// Each part is worked out when it is first needed.

import { type RowMaker, rowMakerFor } from '../../../protocol/rows.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import { Analysis, isRowStatement } from '../../../sql/analysis/analysis.js';
import { Confinement } from '../../../sql/analysis/confinement.js';
import { type LockScopeOf, lockScopeOf } from '../../../sql/analysis/lock-scope.js';
import type { PostponedSteps } from '../../../sql/analysis/postponed-steps.js';
import { fold } from '../../../sql/names.js';
import { calledBy } from '../../../sql/syntax/functions.js';
import { parseStatement } from '../../../sql/syntax/parse.js';
import { SqlText } from '../../../sql/syntax/sql-text.js';
import { statementOf } from '../../../sql/syntax/statement.js';
import { contains } from '../../../sql/syntax/tree.js';
import { missingFunctionIn } from '../../../sql/user-functions/user-functions.js';
import { mayCallDates } from '../../../sqlite/date-calls.js';
import { toSprintError } from '../../../sqlite/errors.js';
import type { SchemaMode } from '../capture/schema-rewriter.js';
import { type Footprint, NO_TABLES, WHOLE_SHARD } from './footprint.js';
import { type ClassifiedStatement, classify, DATA_VERBS } from './statement-kind.js';
import { type Compiler, compile, type DataStatement } from './statements.js';

type Compiled = DataStatement | Exclude<ClassifiedStatement, { kind: 'data' }>;

/** A longer statement gets no lock scope. It is probably a bulk load, and not worth parsing a second time. */
const MAX_ANALYSED_CHARACTERS = 2000;

export class PreparedStatement {
  readonly sql: string;
  readonly #engine: Compiler;
  readonly #mode: SchemaMode;
  #compiled: Compiled | undefined;
  #compiledForClock: Compiled | undefined;
  #footprint: Footprint | undefined;
  #analysis: Analysis | undefined;
  #confinement: Confinement | undefined;
  #lockScopeOf: LockScopeOf | null | undefined;
  #rowMaker: RowMaker | undefined;

  constructor(engine: Compiler, sql: string, mode: SchemaMode) {
    this.sql = sql;
    this.#engine = engine;
    this.#mode = mode;
  }

  get compiled(): Compiled {
    this.#compiled ??= this.#compile();
    return this.#compiled;
  }

  /** The same statement for an operation that brings its own time. Only such operations pay for the rewritten calls. */
  get compiledForClock(): Compiled {
    this.#compiledForClock ??= this.#compileForClock();
    return this.#compiledForClock;
  }

  get footprint(): Footprint {
    this.#footprint ??= this.#findFootprint();
    return this.#footprint;
  }

  /** Throws if no procedure may run the statement. */
  get confinement(): Confinement {
    this.#confinement ??= this.#confine();
    return this.#confinement;
  }

  get postponed(): PostponedSteps | undefined {
    return this.#analyse()?.change?.onShard.postponed;
  }

  get rowMaker(): RowMaker {
    this.#rowMaker ??= rowMakerFor(this.compiled.kind === 'data' ? this.compiled.query.columns : []);
    return this.#rowMaker;
  }

  #confine(): Confinement {
    const analysis = this.#analyse();
    // A misspelt function leaves the analysis incomplete, and SQLite's error then says more than a refusal would.
    if (analysis?.isFullyResolved === false) this.#compiled ??= this.#compile();
    return new Confinement(this.sql, analysis);
  }

  #compile(): Compiled {
    try {
      const classified = classify(this.sql);
      if (classified.kind !== 'data') return classified;
      // Pragmas report foreign keys whether or not they are enforced, so they need the schema that has them.
      const { schema } = this.#engine;
      const { text } = classified;
      const lists = (sql: string | null): boolean => /pragma_foreign_key/i.test(sql ?? '');
      const inView = schema.rows.some(
        ({ type, name, sql }) => type === 'view' && lists(sql) && text.mentions(fold(name)),
      );
      const reports = text.word(0) === 'PRAGMA' || lists(this.sql) || inView;
      const linked = reports && schema.catalog.placements.length > 0 && (inView || /foreign_key/i.test(this.sql));
      return compile(this.#engine, text, linked ? 'reporting' : reports ? 'serving' : this.#mode, true);
    } catch (error) {
      throw this.#withRemedy(toSprintError(error));
    }
  }

  /** A missing function that the schema calls is hardly misspelt: the database was opened without its module. */
  #withRemedy(error: unknown): unknown {
    const name = missingFunctionIn(error);
    if (name === undefined) return error;
    const callsIt = (sql: string): boolean =>
      fold(sql).includes(fold(name)) && contains(parseStatement(sql), (node) => calledBy(node) === fold(name));
    const caller = this.#engine.schema.catalog.objects.find(({ sql }) => callsIt(sql));
    if (caller === undefined) return error;
    return new SprintError(
      'SQLITE_ERROR',
      `no such function: ${name}. The ${caller.type} ${caller.name} calls it, so export it from the "procedures" module.`,
    );
  }

  #compileForClock(): Compiled {
    const { compiled } = this;
    if (compiled.kind !== 'data' || !mayCallDates(this.sql)) return compiled;
    try {
      const classified = classify(this.sql);
      const sql =
        classified.kind === 'data' && DATA_VERBS.has(classified.text.word(0)) ? classified.text.toString() : '';
      const timed = this.#engine.clock.rewrite(sql);
      return timed === sql ? compiled : compile(this.#engine, new SqlText(timed), compiled.mode, true);
    } catch (error) {
      throw toSprintError(error);
    }
  }

  #findFootprint(): Footprint {
    const { compiled } = this;
    if (compiled.kind !== 'data') return compiled.kind === 'nothing' ? NO_TABLES : WHOLE_SHARD;
    const { footprint } = compiled.effects;
    if (!footprint.simple || this.sql.length > MAX_ANALYSED_CHARACTERS) return footprint;
    const scope: Footprint['scope'] = (params) => {
      if (this.#lockScopeOf === undefined) this.#lockScopeOf = this.#findLockScope() ?? null;
      return this.#lockScopeOf?.(params);
    };
    return { ...footprint, scope };
  }

  #findLockScope(): LockScopeOf | undefined {
    try {
      const analysis = this.#analyse();
      return analysis && lockScopeOf(analysis);
    } catch (error) {
      // The analysis failed, but SQLite has compiled the statement. So it can run, under coarser locks.
      if (error instanceof SprintError) return undefined;
      throw error;
    }
  }

  #analyse(): Analysis | undefined {
    if (this.#analysis !== undefined) return this.#analysis;
    const statement = statementOf(this.sql);
    if (isRowStatement(statement)) this.#analysis = new Analysis(this.#engine.parsed, statement);
    return this.#analysis;
  }
}

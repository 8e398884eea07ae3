// Runs a statement in a scratch database that also has copies of SQLite's own tables: sqlite_sequence, sqlite_schema
// and the pragmas. A pragma's arguments may come from other rows. So the statement notes each call that it has no rows
// for, the client fetches those, and the statement runs again, until it lacks none.

import type { Database } from 'better-sqlite3';
import { SprintError } from '../../runtime/sprint-error.js';
import { CHECKS, PAGE_COUNTS, PAGE_STATISTICS, SEQUENCES } from '../../sql/analysis/internal-tables.js';
import type { Schema } from '../../sql/catalog/schema.js';
import { NO_ARGUMENT, spellNullArguments } from '../../sql/syntax/pragma-tables.js';
import { SqlText } from '../../sql/syntax/sql-text.js';
import type { ExactValue, Value } from '../../sql/values.js';
import type { Written } from '../../sqlite/sqlite-statement.js';
import { Program, SCHEMA_TABLE } from '../executor/program.js';
import { ReferenceRead } from '../executor/reference-read.js';
import { RowFetcher, signatureOf } from '../executor/row-fetcher.js';
import { ScratchDatabase } from '../executor/scratch.js';
import { allShards, type PlanStep, placeholders } from '../plan.js';
import type { ShardAccess } from '../route.js';
import { runCheck } from './checks.js';
import { countPages, describePages } from './page-statistics.js';
import { mergedSequences, SELECT_SEQUENCES, type Sequence, sequenceFor } from './sequences.js';

type Row = ExactValue[];

export interface InternalResult extends Written {
  readonly lastRowid: bigint;
  /** The rows of sqlite_sequence after the statement, if it uses that table. */
  readonly sequences: Sequence[];
}

interface Call {
  readonly table: string;
  /** The value of each of the table's parameters, or NULL. */
  readonly args: Readonly<Record<string, ExactValue>>;
}

const MAX_CALLS = 10_000;
const PRAGMA_TABLES = /^pragma_/;

export class InternalQuery {
  readonly columns: readonly string[];
  readonly #program: Program;
  readonly #tables: ReferenceRead;

  constructor(schema: Schema, sql: string) {
    const views = schema.catalog.objects.filter(({ type, sql }) => type === 'view' && /pragma_/i.test(sql));
    this.#program = new Program(schema, sql, {
      narrow: true,
      copiesInternals: true,
      views: new Map(views.map(({ name, sql }) => [name, withoutNullArguments(sql)])),
    });
    this.#tables = new ReferenceRead(this.#program);
    this.columns = this.#program.columns;
  }

  explain(): PlanStep[] {
    const { internals, schema } = this.#program;
    const isShared = (name: string): boolean =>
      [SEQUENCES, PAGE_STATISTICS, ...CHECKS, ...PAGE_COUNTS].includes(name.replace(PRAGMA_TABLES, ''));
    const copies = [...internals].map(
      (name): PlanStep => ['gather', isShared(name) ? allShards(schema.catalog) : [0], name],
    );
    return [...copies, ...this.#tables.explain()];
  }

  async run(access: ShardAccess, params: readonly Value[]): Promise<InternalResult> {
    const { internals, schema, sql } = this.#program;
    const copies = new RowFetcher(access);
    const sequences = internals.has(SEQUENCES) ? await mergedSequences(access, schema) : undefined;
    const schemas = new Map<string, Row[]>();
    for (const table of internals.has(SCHEMA_TABLE) ? ['sqlite_schema', 'sqlite_temp_schema'] : [])
      schemas.set(table, await fromShardZero(copies, `SELECT rowid, * FROM ${table}`, []));
    const answers = new Map<string, Row[]>();
    for (;;) {
      const fetcher = new RowFetcher(access);
      await this.#tables.fetch(fetcher);
      const missing = new Map<string, Call>();
      const result = ScratchDatabase.use(access, (scratch) => {
        const { sqlite } = scratch;
        for (const table of internals)
          if (PRAGMA_TABLES.test(table) || table === PAGE_STATISTICS) replacePragma(sqlite, table, answers, missing);
        this.#tables.load(scratch, fetcher);
        const counts = sequences?.map(({ rowid, name, seq }) => [rowid, name, seq]);
        scratch.load(SEQUENCES, ['rowid', 'name', 'seq'], counts ?? []);
        for (const [table, rows] of schemas) replaceSchema(scratch, table, rows);
        try {
          const statement = scratch.prepare(withoutNullArguments(sql));
          const written = statement.write(statement.bind(params), access.wantsExactResults);
          const rowsOf = (query: string): Row[] => sqlite.prepare<[], Row>(query).raw().safeIntegers().all();
          const lastRowid = rowsOf('SELECT last_insert_rowid()')[0]?.[0] as bigint;
          return { ...written, lastRowid, sequences: sequences ? rowsOf(SELECT_SEQUENCES).map(sequenceFor) : [] };
        } catch (error) {
          // The statement may have failed only because it lacked rows.
          if (missing.size === 0 || access.remainingMs <= 0) throw error;
          return undefined;
        }
      });
      if (result && missing.size === 0) return result;
      if (answers.size + missing.size > MAX_CALLS) throw tooManyCalls();
      for (const [signature, call] of missing) answers.set(signature, await answer(copies, schema, call));
    }
  }
}

function withoutNullArguments(sql: string): string {
  const text = new SqlText(sql);
  spellNullArguments(text, PRAGMA_TABLES);
  return text.toString();
}

function replacePragma(sqlite: Database, table: string, answers: Map<string, Row[]>, missing: Map<string, Call>): void {
  const declared = sqlite.pragma(`table_xinfo(${table})`) as { name: string; hidden: number }[];
  const parameters = declared.filter(({ hidden }) => hidden).map(({ name }) => name);
  sqlite.table(table, {
    columns: declared.filter(({ hidden }) => !hidden).map(({ name }) => name),
    parameters,
    safeIntegers: true,
    *rows(...given: unknown[]) {
      const values = parameters.map((_, at) => (given[at] === NO_ARGUMENT ? null : (given[at] ?? null)) as ExactValue);
      const signature = signatureOf([table, ...values]);
      const rows = answers.get(signature);
      if (rows) return yield* rows;
      if (missing.size > MAX_CALLS) throw tooManyCalls();
      missing.set(signature, {
        table,
        args: Object.fromEntries(parameters.map((name, at) => [name, values[at] ?? null])),
      });
    },
  });
}

/** SQLite goes on using the schema that it has parsed, whatever the table then holds. */
function replaceSchema(scratch: ScratchDatabase, table: string, rows: readonly Row[]): void {
  scratch.sqlite.unsafeMode(true).exec(`PRAGMA writable_schema = ON; DELETE FROM ${table}`);
  scratch.load(table, ['rowid', 'type', 'name', 'tbl_name', 'rootpage', 'sql'], rows);
}

function answer(fetcher: RowFetcher, schema: Schema, { table, args }: Call): Promise<Row[]> {
  const name = table.replace(PRAGMA_TABLES, '');
  const values = Object.values(args);
  const query = `SELECT * FROM ${table}(${placeholders(values.length)})`;
  if (table === PAGE_STATISTICS) return describePages(fetcher, values);
  if (PAGE_COUNTS.has(name)) return countPages(fetcher, query, values);
  if (!CHECKS.has(name)) return fromShardZero(fetcher, query, values);
  const [argument, database] = [args.arg, args.schema].map((value) => value?.toString());
  return runCheck(fetcher.access, schema, { name, database, table: argument });
}

function fromShardZero(fetcher: RowFetcher, sql: string, params: Row): Promise<Row[]> {
  return fetcher.read({ sql, params, hasExactParams: true, shards: [0], keys: undefined });
}

function tooManyCalls(): SprintError {
  return new SprintError(
    'LIMIT',
    `The statement calls pragmas with more than ${MAX_CALLS} different arguments. Split it.`,
  );
}

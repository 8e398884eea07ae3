// Imports a SQL script. A script that stands alone, as a dump does, runs at full speed in a scratch SQLite database,
// which is then loaded like a SQLite file. A script that uses existing tables runs in the target database, as one
// transaction.

import Sqlite from 'better-sqlite3';
import { type Job, lineError, located, quoted, type Summary } from '../../../backup/job.js';
import { countRows } from '../../../backup/tables.js';
import type { Database } from '../../../client/database.js';
import type { Transaction } from '../../../client/transaction.js';
import { objectsOf, readSchemaRows } from '../../../resource-manager/storage/schema/schema.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import type { Catalog, Placement } from '../../../sql/catalog/catalog.js';
import { placementIn } from '../../../sql/catalog/placement-statement.js';
import { fold, quoteName, unquote } from '../../../sql/names.js';
import { controlOf } from '../../../sql/syntax/control.js';
import { endsLinesWithReturns, ScriptReader, type ScriptStatement } from '../../../sql/syntax/script.js';
import { leadingWords, tokensOf } from '../../../sql/syntax/tokens.js';
import { catalogIn } from '../catalog.js';
import { contentsOf, noteOrphans } from '../sqlite-file.js';
import { isAboutDoubleQuotes, requoted, requotedAfter, requotedSchema } from './double-quotes.js';
import { type LoadOptions, load } from './load.js';
import type { TextFile } from './text-file.js';

/**
 * Only these pragmas affect what a script stores. The others are skipped: they only tune SQLite, or could reach other
 * files.
 */
const APPLIED_PRAGMAS = new Set(
  `foreign_keys defer_foreign_keys user_version application_id writable_schema recursive_triggers
  legacy_alter_table case_sensitive_like`.split(/\s+/),
);

interface Statement extends Pick<ScriptStatement, 'sql' | 'line'> {
  /** The first word, in upper case. */
  readonly verb: string;
}

export async function importScript(
  database: Database,
  catalog: Catalog,
  file: TextFile,
  job: Job,
  options: LoadOptions,
): Promise<Summary> {
  const scratch = new ScratchDatabase(catalog, job);
  try {
    if (await scratch.run(file)) {
      noteOrphans(scratch.sqlite, job);
      await load(database, contentsOf(scratch.sqlite, scratch.placements), job, options);
      return countRows(scratch.sqlite);
    }
  } finally {
    scratch.sqlite.close();
  }
  job.note('The script uses tables that the database already has, so it runs there, one statement at a time.');
  return runInPlace(database, file, job);
}

/** Yields the file's statements, a chunk at a time. Throws if the script was cut short, or if the file is not SQL. */
async function* statementsOf(file: TextFile): AsyncGenerator<Statement[], void> {
  const reader = new ScriptReader();
  let begunAt: number | undefined;
  let count = 0;
  const inspect = ({ sql, line }: ScriptStatement): Statement => {
    const verb = /^\w*/.exec(sql)?.[0].toUpperCase() ?? '';
    count++;
    if (sql.includes('\0')) throw lineError(line, 'the statement holds a NUL character, so the file is not a script.');
    if (verb === '' && !sql.startsWith('/*')) {
      const cause = sql.startsWith('.') ? 'is a command of the sqlite3 shell. Remove it' : 'is not SQL';
      throw lineError(line, `${quoted(sql.split(/[\r\n]/, 1)[0] ?? '')} ${cause}.`);
    }
    if (verb === '') throw lineError(line, 'the comment is never closed, so the script may have been cut short.');
    if (verb === 'BEGIN') begunAt = line;
    if (verb === 'COMMIT' || verb === 'END') begunAt = undefined;
    if (verb === 'ROLLBACK' && !leadingWords(sql, 4).includes('TO')) {
      throw lineError(line, 'the script rolls back, as a dump of a damaged database does. Mend it, or COMMIT there.');
    }
    return { sql, line, verb };
  };
  let returnsOnly: boolean | undefined;
  for await (const chunk of file.chunks()) {
    returnsOnly ??= endsLinesWithReturns(chunk);
    yield reader.add(returnsOnly ? chunk.replaceAll('\r', '\n') : chunk).map(inspect);
  }
  yield reader.end().map(inspect);
  if (begunAt !== undefined)
    throw lineError(begunAt, 'this BEGIN has no COMMIT, so the script may have been cut short.');
  if (count === 0) throw new SprintError('MISUSE', 'The script holds no statement.');
}

/**
 * Names a no-break space as a likely cause. SQLite reads one as part of a name, and its message seems to show a plain
 * space.
 */
function locationOf(line: number, error: unknown): string {
  const hasOddSpace = /[\u00a0\u2007\u202f]/.test((error as Error).message);
  return `Line ${line}${hasOddSpace ? ', whose statement has a no-break space' : ''}`;
}

class ScratchDatabase {
  /** SQLite keeps a database without a name in a temporary file, which vanishes even if the process is killed. */
  readonly sqlite = new Sqlite('').unsafeMode(true);
  readonly #placements = new Map<string, readonly [string, Placement]>();
  readonly #existingNames: Set<string>;
  readonly #job: Job;
  /** The schema version at which double-quoted strings in views and triggers were last rewritten. */
  #requotedVersion: unknown;
  #hasRequoted = false;

  constructor({ objects }: Catalog, job: Job) {
    this.#job = job;
    this.#existingNames = new Set(objects.map(({ name }) => fold(name)));
    this.sqlite.exec('PRAGMA foreign_keys = OFF; PRAGMA journal_mode = MEMORY; PRAGMA cache_size = -64000');
  }

  get placements(): Catalog['placements'] {
    return [...this.#placements.values()];
  }

  /** Returns false as soon as a statement uses an object that exists in the target database. */
  async run(file: TextFile): Promise<boolean> {
    for await (const statements of statementsOf(file)) {
      for (const { sql, line, verb } of statements) {
        if (this.#changesExistingObject(verb, sql)) return false;
        try {
          this.#execute(verb, sql, line);
        } catch (error) {
          const missing = /^no such table: (?:main\.)?(.*)$/s.exec((error as Error).message)?.[1];
          if (missing !== undefined && this.#existingNames.has(fold(missing))) return false;
          throw located(locationOf(line, error), error);
        }
      }
      if (statements.length > 0) this.#job.progress(`Reading line ${statements.at(-1)?.line.toLocaleString('en-US')}`);
    }
    // A dump inserts virtual tables directly into sqlite_schema, so SQLite has to read the schema again.
    this.sqlite.exec('PRAGMA writable_schema = RESET');
    this.#requoteSchema();
    return true;
  }

  #changesExistingObject(verb: string, sql: string): boolean {
    if (this.#existingNames.size === 0 || !['CREATE', 'DROP', 'ALTER'].includes(verb)) return false;
    const words = tokensOf(sql).map(({ text }) => fold(text));
    let at = words.findIndex((word) => ['table', 'index', 'view', 'trigger'].includes(word)) + 1;
    if (words[at] === 'if') at = words.indexOf('exists', at) + 1;
    return this.#existingNames.has(unquote(words[words[at + 1] === '.' ? at + 2 : at] ?? ''));
  }

  #execute(verb: string, sql: string, line: number): void {
    switch (verb) {
      case 'ATTACH':
        throw new SprintError('UNSUPPORTED', 'ATTACH would reach another file. Import that file by itself.');
      case 'VACUUM':
      case 'EXPLAIN':
        return;
      case 'PRAGMA': {
        const [, first = '', dot, second = ''] = leadingWords(sql, 4);
        if (APPLIED_PRAGMAS.has(fold(unquote(dot === '.' ? second : first)))) this.sqlite.exec(sql);
        return;
      }
      case 'PARTITION':
      case 'REPLICATE':
      case 'UNPARTITION':
        return this.#place(sql);
      default:
        try {
          this.sqlite.exec(sql);
        } catch (error) {
          if (!isAboutDoubleQuotes(error)) throw error;
          this.#executeRequoted(sql, line);
        }
    }
  }

  /**
   * Runs a statement that failed on double-quoted strings, which may be its own or those of a view or trigger that it
   * uses.
   */
  #executeRequoted(statement: string, line: number): void {
    this.#requoteSchema();
    const sql = requoted(statement, (text) => this.sqlite.prepare(text));
    this.sqlite.exec(sql);
    if (sql === statement || this.#hasRequoted) return;
    this.#hasRequoted = true;
    this.#job.note(`From line ${line} on, words in double quotes that name no column are read as strings.`);
  }

  #requoteSchema(): void {
    const { sqlite } = this;
    const version = sqlite.pragma('schema_version', { simple: true });
    if (version === this.#requotedVersion) return;
    this.#requotedVersion = version;
    const objects = objectsOf(readSchemaRows(sqlite));
    const changed = requotedSchema(objects, this.#job).filter((object, at) => object !== objects[at]);
    if (changed.length === 0) return;
    const wasWritable = sqlite.pragma('writable_schema', { simple: true });
    // The definitions are edited in place, because creating a trigger again would change the order in which triggers
    // fire.
    sqlite.exec('PRAGMA writable_schema = ON');
    const update = sqlite.prepare('UPDATE sqlite_schema SET sql = ? WHERE type = ? AND name = ?');
    for (const { sql, type, name } of changed) update.run(sql, type, name);
    sqlite.exec(`PRAGMA writable_schema = RESET; PRAGMA writable_schema = ${wasWritable}`);
  }

  #place(sql: string): void {
    const statement = placementIn(tokensOf(sql));
    if (statement === undefined) return;
    const { table, placement } = statement;
    const column = placement.type === 'partitioned' ? quoteName(placement.column) : '1';
    this.sqlite.prepare(`SELECT ${column} FROM ${quoteName(table)}`);
    this.#placements.set(fold(table), [table, placement]);
  }
}

async function runInPlace(database: Database, file: TextFile, job: Job): Promise<Summary> {
  let enforces = true;
  for await (const statements of statementsOf(file)) {
    const pragma = statements.find(({ verb, sql }) => verb === 'PRAGMA' && /^PRAGMA\s+foreign_keys\b/i.test(sql));
    const control = pragma && controlOf(pragma.sql);
    if (control?.verb === 'foreignKeys') enforces = control.enabled ?? true;
    if (control) break;
  }
  return database.transaction(
    async (tx) => {
      if (!enforces) await tx.query('PRAGMA foreign_keys = OFF');
      return runAll(tx, file, job);
    },
    { timeoutMs: job.timeoutMs },
  );
}

async function runAll(tx: Transaction, file: TextFile, job: Job): Promise<Summary> {
  const tables = ({ objects }: Catalog): number =>
    objects.filter(({ type, temporary }) => type === 'table' && !temporary).length;
  const before = tables(await catalogIn(tx));
  let rows = 0;
  // Scripts often insert a child before its parent, because plain SQLite does not enforce foreign keys by default.
  await tx.query('PRAGMA defer_foreign_keys = ON');
  for await (const statements of statementsOf(file)) {
    for (const { sql, line, verb } of statements) {
      try {
        if (['begin', 'commit', 'foreignKeys'].includes(controlOf(sql)?.verb ?? '')) continue;
        const isQuoting = verb === 'CREATE' && sql.includes('"');
        rows += (await tx.query(isQuoting ? requotedAfter((await catalogIn(tx)).objects, sql, job) : sql)).changes;
      } catch (error) {
        throw located(locationOf(line, error), error);
      }
      job.progress(`Running line ${line.toLocaleString('en-US')}`);
    }
  }
  return { tables: Math.max(0, tables(await catalogIn(tx)) - before), rows };
}

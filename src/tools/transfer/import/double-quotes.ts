// Stock SQLite reads "text" as a string if no column has that name. SprintDB's SQLite never does, so that a misspelt
// name is an error. An import therefore "requotes" such strings: it puts them in single quotes. It finds them by
// compiling the statement and reading SQLite's errors.

import Sqlite from 'better-sqlite3';
import type { Token } from 'sqlite3-parser';
import { type Job, quoted } from '../../../backup/job.js';
import { isThrownBySqlite } from '../../../runtime/realm.js';
import type { SchemaObject } from '../../../sql/catalog/catalog.js';
import { fold, quoteName, quoteString, unquote } from '../../../sql/names.js';
import { parseStatement } from '../../../sql/syntax/parse.js';
import { leadingWords, tokensOf } from '../../../sql/syntax/tokens.js';
import { contains } from '../../../sql/syntax/tree.js';

const DOUBLE_QUOTE_ERROR = /no such column: "(.*)" - should this be a string literal in single-quotes\?$/s;

/** Compiles a statement, and throws SQLite's error if it is not valid. */
type Compile = (sql: string) => unknown;

export function isAboutDoubleQuotes(error: unknown): boolean {
  return DOUBLE_QUOTE_ERROR.test((error as Error).message);
}

/** Puts the statement's double-quoted strings in single quotes. It stops early if the statement has another error. */
export function requoted(statement: string, compile: Compile): string {
  let sql = withPlainValuesRequoted(statement);
  for (let token = firstString(sql, compile); token !== undefined; token = firstString(sql, compile)) {
    // A string that is a whole result column also named that column, so an alias keeps the name.
    const alias = isBareResultColumn(sql, token) && !recursInOtherCase(sql, token) ? ` AS ${token.text}` : '';
    sql = replaced(sql, [token], (name) => quoteString(name) + alias);
  }
  return sql;
}

/** Requotes the definition of each object. An object that needs no change is returned itself, not as a copy. */
export function requotedSchema(objects: readonly SchemaObject[], job: Job): readonly SchemaObject[] {
  if (!objects.some(({ sql }) => sql.includes('"'))) return objects;
  return SchemaModel.use(objects, (model) =>
    objects.map((object) => {
      const sql = model.textOf(object);
      if (sql === object.sql) return object;
      job.note(`The ${object.type} ${object.name} has strings in double quotes. They now have single ones.`);
      return { ...object, sql };
    }),
  );
}

/** Requotes a CREATE statement that will run in a database which has these objects. */
export function requotedAfter(objects: readonly SchemaObject[], definition: string, job: Job): string {
  const sql = SchemaModel.use(objects, (model) => model.requoted(definition));
  if (sql !== definition) job.note(`Strings in double quotes now have single ones in ${quoted(definition)}.`);
  return sql;
}

/**
 * Finds the first double-quoted string. SQLite's error names the word but not its position, so each occurrence is tried
 * in backticks, which never make a string. The occurrence at fault is the one that changes the error.
 */
function firstString(sql: string, compile: Compile): Token | undefined {
  const unresolvedNameIn = (text: string): string | undefined =>
    DOUBLE_QUOTE_ERROR.exec(failureOf(() => compile(text)) ?? '')?.[1];
  const name = unresolvedNameIn(sql);
  if (name === undefined) return undefined;
  const inBackticks = (word: string): string => `\`${word.replaceAll('`', '``')}\``;
  return tokensOf(sql)
    .filter(({ text }) => text === quoteName(name))
    .find((token) => unresolvedNameIn(replaced(sql, [token], inBackticks)) === undefined);
}

/**
 * Requotes all strings in a plain VALUES list, where no word can be a column. A long INSERT is then not compiled once
 * for each.
 */
function withPlainValuesRequoted(sql: string): string {
  const tokens = tokensOf(sql);
  const words = tokens.map(({ text }) => text.toUpperCase());
  const start = words.indexOf('VALUES');
  const mayNameColumns = words.some((word) => ['SELECT', 'ON', 'RETURNING'].includes(word));
  if (!['INSERT', 'REPLACE'].includes(words[0] ?? '') || start < 0 || mayNameColumns) return sql;
  const isItem = (at: number): boolean => /^[(,][),]$/.test(`${words[at - 1]}${words[at + 1]}`);
  const strings = tokens.filter(({ text }, at) => at > start && text.startsWith('"') && isItem(at));
  return replaced(sql, strings, quoteString);
}

function isBareResultColumn(sql: string, { span }: Token): boolean {
  return contains(
    parseStatement(sql),
    (node) =>
      node.type === 'ExprResultColumn' &&
      !node.alias &&
      node.expr.type === 'Id' &&
      node.expr.span.offset === span.offset,
  );
}

/** In `SELECT "Yes" … WHERE answer = "yes"`, an alias would turn the second string into the first. */
function recursInOtherCase(sql: string, { span, text }: Token): boolean {
  return tokensOf(sql.slice(span.offset)).some((later) => later.text !== text && fold(later.text) === fold(text));
}

function replaced(sql: string, tokens: readonly Token[], spell: (name: string) => string): string {
  // Without a space between them, 'a' and 'b' would be read as one string.
  const gap = (at: number): string => (/['`]/.test(sql.charAt(at)) ? ' ' : '');
  let text = '';
  let end = 0;
  for (const { span, text: name } of tokens) {
    text += sql.slice(end, span.offset) + gap(span.offset - 1) + spell(unquote(name));
    end = span.offset + span.length;
    text += gap(end);
  }
  return text + sql.slice(end);
}

function failureOf(steps: () => unknown): string | undefined {
  try {
    steps();
    return undefined;
  } catch (error) {
    if (!isThrownBySqlite(error)) throw error;
    return error.message;
  }
}

/**
 * A copy of a schema's tables and views, without rows, in which definitions are compiled. SQLite resolves the names in
 * a view or a trigger only when a statement uses it, so the model compiles such statements too. Each trigger is dropped
 * again after its turn, so that its errors are not mistaken for those of the next.
 */
class SchemaModel {
  readonly #sqlite = new Sqlite(':memory:');
  readonly #texts = new Map<SchemaObject, string>();

  static use<Result>(objects: readonly SchemaObject[], work: (model: SchemaModel) => Result): Result {
    const model = new SchemaModel();
    try {
      model.#sqlite.pragma('foreign_keys = OFF');
      for (const object of objects) if (object.type === 'table' || object.type === 'index') model.#add(object);
      model.#addViews(objects.filter(({ type }) => type === 'view'));
      return work(model);
    } finally {
      model.#sqlite.close();
    }
  }

  textOf(object: SchemaObject): string {
    return this.#texts.get(object) ?? this.requoted(object.sql);
  }

  requoted(definition: string): string {
    return definition.includes('"') ? requoted(definition, (sql) => this.#compile(sql)) : definition;
  }

  /** An object that cannot be created is skipped here, because the load itself will report it. */
  #add(object: SchemaObject): void {
    const sql = this.textOf(object);
    this.#texts.set(object, sql);
    failureOf(() => this.#sqlite.prepare(sql).run());
  }

  /** A view may use one that was created after it, so each is added once it can be read. */
  #addViews(views: readonly SchemaObject[]): void {
    const waiting = views.filter((view) => {
      if (failureOf(() => this.#compile(this.textOf(view))) !== undefined) return true;
      this.#add(view);
      // A later trigger may write to the view, which compiles only if the view has an INSTEAD OF trigger.
      for (const event of ['INSERT', 'UPDATE', 'DELETE']) {
        const name = quoteName(`_sprintdb_ ${event} ${view.name}`);
        this.#sqlite.exec(`CREATE TRIGGER ${name} INSTEAD OF ${event} ON ${quoteName(view.name)} BEGIN SELECT 1; END`);
      }
      return false;
    });
    if (waiting.length < views.length) this.#addViews(waiting);
  }

  #compile(definition: string): void {
    const create = this.#sqlite.prepare(definition);
    if (!['VIEW', 'TRIGGER'].includes(leadingWords(definition, 2)[1] ?? '')) return;
    const newest = this.#sqlite.prepare<[], Omit<SchemaObject, 'sql'> & { rowid: number }>(
      'SELECT rowid, type, name, tbl_name AS "table" FROM sqlite_schema ORDER BY rowid DESC',
    );
    const before = newest.get();
    create.run();
    const made = newest.get();
    // IF NOT EXISTS may have made nothing.
    if (made === undefined || made.rowid === before?.rowid) return;
    try {
      if (made.type === 'view') this.#sqlite.prepare(`SELECT * FROM ${quoteName(made.name)}`);
      else this.#compileWrites(made.table);
    } finally {
      this.#sqlite.exec(`DROP ${made.type} ${quoteName(made.name)}`);
    }
  }

  #compileWrites(table: string): void {
    const name = quoteName(table);
    const columns = this.#sqlite.prepare<[string], string>('SELECT name FROM pragma_table_info(?)').pluck().all(table);
    this.#sqlite.prepare(`INSERT INTO ${name} DEFAULT VALUES`);
    this.#sqlite.prepare(`UPDATE ${name} SET ${columns.map((column) => `${quoteName(column)} = NULL`)}`);
    this.#sqlite.prepare(`DELETE FROM ${name}`);
  }
}

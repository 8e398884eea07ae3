// Ends runaway statements. better-sqlite3 cannot interrupt SQLite, but a function that throws ends a
// statement, so every loop gets a WHERE term that calls one. Between two calls lies at most one scan.
// It throws past the deadline, and when the statement's temporary files pass their bound.

import type { Database } from 'better-sqlite3';
import type { Clock } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import { quoteName } from '../sql/names.js';
import { parseStatement } from '../sql/syntax/parse.js';
import { columnsNamedByText } from './column-names.js';
import { RESERVED, type SqlText, type TokenRange } from './sql-text.js';
import { TemporaryFiles } from './temporary-files.js';

const TICK = `${RESERVED}tick`;
const TICKS_PER_LOOK = 8;
/** A statement that ends sooner never pays for a look at its files. */
const FILES_LOOK_MS = 100;
const AFTER_WHERE = new Set(['GROUP', 'HAVING', 'ORDER', 'LIMIT', 'UNION', 'INTERSECT', 'EXCEPT', 'RETURNING']);
const JOIN_WORDS = new Set([',', 'JOIN', 'NATURAL', 'LEFT', 'RIGHT', 'FULL', 'OUTER', 'INNER', 'CROSS']);
const AFTER_ALIAS = new Set(['ON', 'USING', 'INDEXED', 'NOT']);
/** Text that may have a subquery or a parameter. */
const EDITABLE = /\bfrom\b|[?:@$]/i;
const QUERY_STARTS = new Set(['SELECT', 'VALUES', 'WITH']);
const VERBS = new Set(['SELECT', 'VALUES', 'INSERT', 'REPLACE', 'UPDATE', 'DELETE']);

/** One table, subquery or table-valued function after FROM. */
interface Source {
  /** Leaves out a function's arguments. */
  readonly range: TokenRange;
  /** Its last token before any alias. */
  readonly last: number;
  readonly alias: number | undefined;
  /** Its ON clause, or the place for one, if it can have one. */
  readonly on: TokenRange | undefined;
  /** The sources of a join in parentheses. */
  readonly nested: readonly Source[] | undefined;
}

export class DeadlineGuard {
  readonly #sqlite: Database;
  readonly #clock: Pick<Clock, 'nowMs'>;
  #ticks = 0;
  #deadlineMs = Number.POSITIVE_INFINITY;
  #filesDueMs: number | undefined;
  #files: TemporaryFiles | undefined;
  #spools = false;

  constructor(sqlite: Database, clock: Pick<Clock, 'nowMs'>) {
    this.#sqlite = sqlite;
    this.#clock = clock;
    sqlite.function(TICK, { varargs: true, safeIntegers: false }, () => {
      this.tick();
      return 1;
    });
  }

  /** Before each operation. */
  start(deadlineMs: number): void {
    this.#deadlineMs = deadlineMs;
    this.#filesDueMs = undefined;
    this.#files = undefined;
    this.#spools = false;
  }

  /** The operation's result may be of any size, so its temporary files are bounded only by the free disk. */
  allowSpooling(): void {
    this.#spools = true;
  }

  tick(): void {
    this.#ticks = (this.#ticks + 1) % TICKS_PER_LOOK;
    if (this.#ticks !== 0) return;
    const nowMs = this.#clock.nowMs();
    if (nowMs > this.#deadlineMs) {
      throw new SprintError('TIMEOUT', 'The statement ran past its deadline. Make it cheaper, or raise timeoutMs.');
    }
    this.#filesDueMs ??= nowMs + FILES_LOOK_MS;
    if (nowMs < this.#filesDueMs) return;
    this.#filesDueMs = nowMs + FILES_LOOK_MS;
    if (this.#files === undefined) this.#files = new TemporaryFiles();
    else this.#files.check(this.#spools);
  }

  /** Edits a statement, or the definition of a view or trigger. */
  protect(text: SqlText): void {
    const columns: string[] = [];
    // From the end, so that a subquery's edits lie inside those of the clause around it.
    for (let from = text.words.length - 1; from > 0; from -= 1) {
      if (text.word(from) !== 'FROM' || ['DELETE', 'DISTINCT'].includes(text.word(from - 1))) continue;
      const where = text.find(from + 1, (word, index) => word === 'WHERE' || endsWhere(text, index));
      const terms = this.#terms(text, from, sourcesIn(text, [from + 1, where]), columns);
      addTerms(text, 'WHERE', [where, text.find(where, (_, index) => endsWhere(text, index))], terms);
    }
    if (columns.some((column) => EDITABLE.test(column))) keepColumnNames(text);
  }

  /**
   * SQLite tests a term in the outermost loop that it can, so each loop needs one that names its own column.
   * Adds those to `columns`.
   */
  #terms(text: SqlText, from: number, sources: readonly Source[], columns: string[]): string[] {
    return sources.map((source) => {
      // A join in parentheses can be run on its own, where no term of the WHERE clause reaches it.
      const inner = this.#terms(text, from, source.nested ?? [], columns);
      let placed = 0;
      for (const [position, { on }] of source.nested?.entries() ?? []) {
        if (on === undefined) continue;
        addTerms(text, 'ON', on, inner.slice(placed, position + 1));
        placed = position + 1;
      }
      const column = source.nested ? undefined : this.#columnOf(text, from, source.range);
      const name = column === undefined ? undefined : nameOf(text, source, sources);
      if (column === undefined || name === undefined) return `${TICK}()`;
      columns.push(column);
      return `${TICK}(${quoteName(name)}.${quoteName(column)})`;
    });
  }

  /** The rowid where there is one, since every index covers it. A correlated subquery has no answer. */
  #columnOf(text: SqlText, from: number, range: TokenRange): string | undefined {
    const scopes = commonTablesAround(text, from);
    const cheapestOf = (list: string): string | undefined => {
      const select = `SELECT ${list} FROM ${text.source(range)}`;
      try {
        const sql = scopes.reduceRight((inner, scope) => `${scope} SELECT * FROM (${inner})`, select);
        const columns = this.#sqlite.prepare(sql).columns();
        // An expression might fail, where SQLite alone would never have evaluated it.
        return (columns.find(({ name, column }) => column !== null && !EDITABLE.test(name)) ?? columns[0])?.name;
      } catch {
        return undefined;
      }
    };
    return (text.word(range[0]) === '(' ? undefined : cheapestOf('_rowid_ AS _rowid_')) ?? cheapestOf('*');
  }
}

/** Adds to a WHERE or ON clause. Where there is none, its range is empty. */
function addTerms(text: SqlText, keyword: string, [start, end]: TokenRange, terms: readonly string[]): void {
  const all = terms.join(' AND ') || '1';
  if (start < end) text.wrap([start + 1, end], `${all} AND (`, ')');
  else text.append(start - 1, ` ${keyword} ${all}`);
}

/** A name for a source that none beside it has. One that nothing can refer to is given a new one. */
function nameOf(text: SqlText, source: Source, sources: readonly Source[]): string | undefined {
  const given = ({ alias, range }: Source) =>
    alias === undefined && text.word(range[0]) === '(' ? undefined : text.name(alias ?? range[1] - 1);
  const name = given(source);
  const namesakes = [...sourcesUnder(sources), ...sources].filter((other) => given(other) === name);
  if (name !== undefined) {
    if (namesakes.some(({ range }) => text.source(range) !== text.source(source.range))) return undefined;
    if (namesakes[0] === source) return name;
  }
  const made = `${RESERVED}${source.last}`;
  if (source.alias === undefined) text.append(source.last, ` AS ${made}`);
  else text.replace(source.alias, made);
  return made;
}

function sourcesUnder(sources: readonly Source[]): Source[] {
  return sources.flatMap(({ nested = [] }) => [...sourcesUnder(nested), ...nested]);
}

function keepColumnNames(text: SqlText): void {
  for (const [last, name] of columnsNamedByText(text, parseStatement(text.sql, text.tokens))) {
    if (EDITABLE.test(name)) text.append(last, ` AS ${quoteName(name)}`);
  }
}

function endsWhere(text: SqlText, index: number): boolean {
  const word = text.word(index);
  if (word === 'WINDOW') return text.word(index + 2) === 'AS';
  if (word === 'ON') return text.word(index + 1) === 'CONFLICT' && ['(', 'DO'].includes(text.word(index + 2));
  return AFTER_WHERE.has(word);
}

/** Most words of a join can also name a column. */
function startsJoin(text: SqlText, index: number): boolean {
  const word = text.word(index);
  if (word === ',' || word === 'JOIN') return true;
  return (
    JOIN_WORDS.has(word) && text.word(index - 1) !== '.' && text.word(index + 1) !== ',' && startsJoin(text, index + 1)
  );
}

function sourcesIn(text: SqlText, [start, end]: TokenRange): Source[] {
  const sources: Source[] = [];
  let natural = false;
  for (let first = start; first < end; ) {
    const parenthesized = text.word(first) === '(';
    const named = parenthesized ? text.next(first) : first + (text.word(first + 1) === '.' ? 3 : 1);
    const after = !parenthesized && text.word(named) === '(' ? text.next(named) : named;
    const word =
      after < end && !JOIN_WORDS.has(text.word(after)) && !AFTER_ALIAS.has(text.word(after)) ? after : undefined;
    const alias = text.word(after) === 'AS' ? after + 1 : word;
    const next = text.find(after, (_, index) => index >= end || startsJoin(text, index));
    const constraint = text.find(after, (word, index) => index >= next || word === 'ON' || word === 'USING');
    const takesOn = first > start && !natural && text.word(constraint) !== 'USING';
    const joined = parenthesized && !QUERY_STARTS.has(text.word(first + 1));
    const nested = joined ? sourcesIn(text, [first + 1, named - 1]) : undefined;
    // SQLite drops the parentheses of a leading join, and those around one table.
    if (nested && alias === undefined && first === start) sources.push(...nested);
    else {
      const on = takesOn ? ([constraint, next] as const) : undefined;
      const [only, second] = nested ?? [];
      const lone = only && !second && !only.nested ? only.range : undefined;
      sources.push({ range: lone ?? [first, named], last: after - 1, alias, on, nested: lone ? undefined : nested });
    }
    first = text.find(next, (word, index) => index >= end || word === ',' || word === 'JOIN') + 1;
    natural = text.words.slice(next, first).includes('NATURAL');
  }
  return sources;
}

/** The WITH clauses that are in scope at a token, outermost first. */
function commonTablesAround(text: SqlText, position: number): string[] {
  const scopes: string[] = [];
  for (let at = text.words.indexOf('WITH'); at >= 0 && at < position; at = text.words.indexOf('WITH', at + 1)) {
    if (text.find(at, () => false) < position) continue;
    const end = text.find(at + 1, (word, index) => VERBS.has(word) && text.word(index - 1) === ')');
    scopes.push(text.source([at, end]));
  }
  return scopes;
}

// Ends runaway statements. better-sqlite3 cannot interrupt SQLite, but a user function that throws ends a statement. So
// the guard edits a statement to give each of its loops a WHERE term that calls such a function, and at most one scan
// lies between two calls. The function throws once the deadline has passed, once the statement is cancelled, or once
// its temporary files have outgrown their bound.

import type { Database } from 'better-sqlite3';
import type { Clock } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import { quoteName } from '../sql/names.js';
import { aliasesKeepingNames } from '../sql/syntax/column-names.js';
import { parseStatement } from '../sql/syntax/parse.js';
import { RESERVED, type SqlText, type TokenRange } from '../sql/syntax/sql-text.js';
import { isInterrupted } from './interrupts.js';
import { TemporaryFiles } from './temporary-files.js';

const TICK = `${RESERVED}tick`;
const TICKS_PER_LOOK = 8;
/** How often the temporary files are measured. A statement that ends sooner never pays for that. */
const FILES_LOOK_MS = 100;
const AFTER_WHERE = new Set(['GROUP', 'HAVING', 'ORDER', 'LIMIT', 'UNION', 'INTERSECT', 'EXCEPT', 'RETURNING']);
const JOIN_WORDS = new Set([',', 'JOIN', 'NATURAL', 'LEFT', 'RIGHT', 'FULL', 'OUTER', 'INNER', 'CROSS']);
const AFTER_ALIAS = new Set(['ON', 'USING', 'INDEXED', 'NOT']);
/** Matches text that may hold a subquery or a parameter, which are the things that get edited. */
const EDITABLE = /\bfrom\b|[?:@$]/i;
const QUERY_STARTS = new Set(['SELECT', 'VALUES', 'WITH']);
const VERBS = new Set(['SELECT', 'VALUES', 'INSERT', 'REPLACE', 'UPDATE', 'DELETE']);

/** One table, subquery or table-valued function after FROM. */
interface Source {
  /** The tokens that name the source, without the arguments of a table-valued function. */
  readonly range: TokenRange;
  /** The source's last token before its alias. */
  readonly last: number;
  readonly alias: number | undefined;
  /** The source's ON clause, or an empty range where one could go. Undefined if it cannot have one. */
  readonly on: TokenRange | undefined;
  /** The sources inside, if this source is a join in parentheses. */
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

  /** Call it before each operation. */
  start(deadlineMs: number): void {
    this.#deadlineMs = deadlineMs;
    this.#filesDueMs = undefined;
    this.#files = undefined;
    this.#spools = false;
  }

  /** Lets the operation's result be of any size, so that only the free disk bounds its temporary files. */
  allowSpooling(): void {
    this.#spools = true;
  }

  tick(): void {
    this.#ticks = (this.#ticks + 1) % TICKS_PER_LOOK;
    if (this.#ticks !== 0) return;
    const nowMs = this.#clock.nowMs();
    // Work that has no deadline, such as a rollback, must run to its end.
    if (Number.isFinite(this.#deadlineMs) && isInterrupted(nowMs)) this.#deadlineMs = Number.NEGATIVE_INFINITY;
    if (nowMs > this.#deadlineMs) {
      throw new SprintError('TIMEOUT', 'The statement ran past its deadline. Make it cheaper, or raise timeoutMs.');
    }
    this.#filesDueMs ??= nowMs + FILES_LOOK_MS;
    if (nowMs < this.#filesDueMs) return;
    this.#filesDueMs = nowMs + FILES_LOOK_MS;
    if (this.#files === undefined) this.#files = new TemporaryFiles();
    else this.#files.check(this.#spools);
  }

  /** Adds the guard's calls to a statement, or to the definition of a view or trigger. */
  protect(text: SqlText): void {
    const columns: string[] = [];
    // The clauses are edited from the last to the first, so that a subquery's edits lie inside those around it.
    for (let from = text.words.length - 1; from > 0; from -= 1) {
      if (text.word(from) !== 'FROM' || ['DELETE', 'DISTINCT'].includes(text.word(from - 1))) continue;
      const where = text.find(from + 1, (word, index) => word === 'WHERE' || endsWhere(text, index));
      const terms = this.#terms(text, from, sourcesIn(text, [from + 1, where]), columns);
      addTerms(text, 'WHERE', [where, text.find(where, (_, index) => endsWhere(text, index))], terms);
    }
    if (columns.some((column) => EDITABLE.test(column))) keepColumnNames(text);
  }

  /**
   * Returns a guard term for each source. SQLite tests a term in the outermost loop that it can, so each term has to
   * name a column of its own source. The names of those columns are added to `columns`.
   */
  #terms(text: SqlText, from: number, sources: readonly Source[], columns: string[]): string[] {
    return sources.map((source) => {
      // SQLite may run a join in parentheses separately, out of the WHERE clause's reach, so its terms go in ON
      // clauses.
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

  /**
   * Picks the column that a source's guard term names. That is the rowid if there is one, since every index covers it.
   * Returns undefined for a correlated subquery, which cannot be compiled alone.
   */
  #columnOf(text: SqlText, from: number, range: TokenRange): string | undefined {
    const scopes = commonTablesAround(text, from);
    const cheapestOf = (list: string): string | undefined => {
      const select = `SELECT ${list} FROM ${text.source(range)}`;
      try {
        const sql = scopes.reduceRight((inner, scope) => `${scope} SELECT * FROM (${inner})`, select);
        const columns = this.#sqlite.prepare(sql).columns();
        // A stored column is preferred. An expression might fail, where without the guard it would never be evaluated.
        return (columns.find(({ name, column }) => column !== null && !EDITABLE.test(name)) ?? columns[0])?.name;
      } catch {
        return undefined;
      }
    };
    return (text.word(range[0]) === '(' ? undefined : cheapestOf('_rowid_ AS _rowid_')) ?? cheapestOf('*');
  }
}

/** Adds terms to a WHERE or ON clause. An empty range means that the clause does not exist yet. */
function addTerms(text: SqlText, keyword: string, [start, end]: TokenRange, terms: readonly string[]): void {
  const all = terms.join(' AND ') || '1';
  if (start < end) text.wrap([start + 1, end], `${all} AND (`, ')');
  else text.append(start - 1, ` ${keyword} ${all}`);
}

/**
 * Returns a name that refers to this source and to no other beside it, or undefined if there is none. A source that the
 * statement itself cannot refer to is given a new alias.
 */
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
  const aliases = aliasesKeepingNames(text, parseStatement(text.sql, text.tokens), (name) => EDITABLE.test(name));
  for (const [last, alias] of aliases) text.append(last, alias);
}

function endsWhere(text: SqlText, index: number): boolean {
  const word = text.word(index);
  if (word === 'WINDOW') return text.word(index + 2) === 'AS';
  if (word === 'ON') return text.word(index + 1) === 'CONFLICT' && ['(', 'DO'].includes(text.word(index + 2));
  return AFTER_WHERE.has(word);
}

/** Whether a join operator starts here. One word does not tell, since most join keywords can also name a column. */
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

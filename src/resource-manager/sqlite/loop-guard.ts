// Ends runaway statements. better-sqlite3 cannot interrupt SQLite, but a function that throws ends a
// statement, so every loop gets a WHERE term that calls one. Between two calls lies at most one scan.

import type { Database } from 'better-sqlite3';
import type { Clock } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { quoteName } from '../../sql/names.js';
import { type Range, RESERVED, type SqlText } from './sql-text.js';

const TICK = `${RESERVED}tick`;
const TICKS_PER_LOOK = 8;
const AFTER_WHERE = new Set(['GROUP', 'HAVING', 'ORDER', 'LIMIT', 'UNION', 'INTERSECT', 'EXCEPT', 'RETURNING']);
const NOT_ALIASES = new Set([
  ...[',', 'JOIN', 'NATURAL', 'LEFT', 'RIGHT', 'FULL', 'OUTER', 'INNER', 'CROSS'],
  ...['ON', 'USING', 'INDEXED', 'NOT'],
]);
const QUERY_STARTS = new Set(['SELECT', 'VALUES', 'WITH']);
const VERBS = new Set(['SELECT', 'VALUES', 'INSERT', 'REPLACE', 'UPDATE', 'DELETE']);

/** One table, subquery or table-valued function after FROM. */
interface Source {
  /** Leaves out a function's arguments. */
  readonly range: Range;
  /** Its last token before any alias. */
  readonly last: number;
  readonly alias: number | undefined;
}

export class LoopGuard {
  deadlineMs = Number.POSITIVE_INFINITY;
  readonly #sqlite: Database;
  readonly #clock: Pick<Clock, 'nowMs'>;
  #ticks = 0;

  constructor(sqlite: Database, clock: Pick<Clock, 'nowMs'>) {
    this.#sqlite = sqlite;
    this.#clock = clock;
    sqlite.function(TICK, { varargs: true, safeIntegers: false }, () => {
      this.tick();
      return 1;
    });
  }

  tick(): void {
    this.#ticks = (this.#ticks + 1) % TICKS_PER_LOOK;
    if (this.#ticks === 0 && this.#clock.nowMs() > this.deadlineMs) {
      throw new SprintError('TIMEOUT', 'The statement ran past its deadline. Make it cheaper, or raise timeoutMs.');
    }
  }

  /** Edits a statement, or the definition of a view or trigger. */
  protect(text: SqlText): void {
    // From the end, so that a subquery's edits lie inside those of the clause around it.
    for (let from = text.words.length - 1; from > 0; from -= 1) {
      if (text.word(from) !== 'FROM' || ['DELETE', 'DISTINCT'].includes(text.word(from - 1))) continue;
      const where = text.find(from + 1, (word, index) => word === 'WHERE' || endsWhere(text, index));
      const guard = this.#terms(text, from, sourcesIn(text, [from + 1, where])).join(' AND ');
      if (text.word(where) === 'WHERE') {
        text.wrap([where + 1, text.find(where + 1, (_, index) => endsWhere(text, index))], `${guard} AND (`, ')');
      } else {
        text.append(where - 1, ` WHERE ${guard}`);
      }
    }
  }

  /** SQLite tests a term in the outermost loop that it can, so each loop needs one that names its own column. */
  #terms(text: SqlText, from: number, sources: readonly Source[]): string[] {
    const names = sources.map(({ alias, last }) => text.name(alias ?? last));
    const terms = sources.flatMap((source, position) => {
      const column = this.#columnOf(text, from, source.range);
      if (column === undefined) return [];
      let name = names[position] ?? '';
      if (source.alias !== undefined) {
        if (names.indexOf(name) !== names.lastIndexOf(name)) return [];
      } else if (text.word(source.range[0]) === '(' || names.indexOf(name) < position) {
        name = `${RESERVED}${source.last}`;
        text.append(source.last, ` AS ${name}`);
      } else if (text.word(source.last) === ')') {
        name = text.name(source.range[1] - 1);
      }
      return [`${TICK}(${quoteName(name)}.${quoteName(column)})`];
    });
    return terms.length === sources.length && terms.length > 0 ? terms : [`${TICK}()`, ...terms];
  }

  /** The rowid where there is one, since every index covers it. A correlated subquery has no answer. */
  #columnOf(text: SqlText, from: number, range: Range): string | undefined {
    const scopes = commonTablesAround(text, from);
    const firstColumn = (columns: string): string | undefined => {
      const select = `SELECT ${columns} FROM ${text.source(range)}`;
      try {
        const sql = scopes.reduceRight((inner, scope) => `${scope} SELECT * FROM (${inner})`, select);
        return this.#sqlite.prepare(sql).columns()[0]?.name;
      } catch {
        return undefined;
      }
    };
    return (text.word(range[0]) === '(' ? undefined : firstColumn('_rowid_ AS _rowid_')) ?? firstColumn('*');
  }
}

function endsWhere(text: SqlText, index: number): boolean {
  const word = text.word(index);
  if (word === 'WINDOW') return text.word(index + 2) === 'AS';
  if (word === 'ON') return text.word(index + 1) === 'CONFLICT' && ['(', 'DO'].includes(text.word(index + 2));
  return AFTER_WHERE.has(word);
}

function sourcesIn(text: SqlText, [start, end]: Range): Source[] {
  const sources: Source[] = [];
  for (let first = start; first < end; ) {
    const parenthesized = text.word(first) === '(';
    const named = parenthesized ? text.next(first) : first + (text.word(first + 1) === '.' ? 3 : 1);
    const after = !parenthesized && text.word(named) === '(' ? text.next(named) : named;
    const bare = after < end && !NOT_ALIASES.has(text.word(after)) ? after : undefined;
    const alias = text.word(after) === 'AS' ? after + 1 : bare;
    if (parenthesized && alias === undefined && !QUERY_STARTS.has(text.word(first + 1))) {
      // Only a leading join in parentheses keeps its tables' rowids in sight.
      if (first === start) sources.push(...sourcesIn(text, [first + 1, named - 1]));
    } else {
      sources.push({ range: [first, named], last: after - 1, alias });
    }
    first = text.find(after, (word, index) => index >= end || word === ',' || word === 'JOIN') + 1;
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

// Rewrites the calls of SQLite's date and time functions that may read the clock, so that `StatementClock` answers
// them. A call reads the clock if its time value is missing, or turns out to be 'now', 'subsec' or 'subsecond'.
//
//   CURRENT_DATE     becomes  DATE_CALL(<SQLite's time>, 'date')
//   date(?, 'utc')   becomes  DATE_CALL(<SQLite's time>, 'date', ?1, 'utc')
//   date(at)         becomes  CASE WHEN at >= 'N' THEN DATE_CALL(<SQLite's time>, 'date', at) ELSE date(at) END
//
// A call into JavaScript is slow, and the last form spares it for ordinary rows: dates and numbers sort before 'N'
// under every collation, and the three words do not, in either case or as blobs.

import type { Stmt } from 'sqlite3-parser';
import { aliasesKeepingNames } from '../sql/syntax/column-names.js';
import { ParameterList } from '../sql/syntax/parameters.js';
import { parseStatement } from '../sql/syntax/parse.js';
import { RESERVED, SqlText, type TokenRange } from '../sql/syntax/sql-text.js';
import { walk } from '../sql/syntax/tree.js';

/** Takes SQLite's own time in seconds, the name of a built-in date function, and that function's arguments. */
export const DATE_CALL = `${RESERVED}date_call`;

/** For each built-in date function, the positions of the arguments that are time values. */
export const TIME_VALUES: ReadonlyMap<string, readonly number[]> = new Map<string, readonly number[]>([
  ...['date', 'time', 'datetime', 'julianday', 'unixepoch'].map((name) => [name, [0]] as const),
  ['strftime', [1]],
  ['timediff', [0, 1]],
]);

/** The built-in function that each keyword stands for. */
const KEYWORDS: ReadonlyMap<string, string> = new Map([
  ['current_date', 'date'],
  ['current_time', 'time'],
  ['current_timestamp', 'datetime'],
]);

const MAY_CALL = /current_(date|time)|\b(date|time|datetime|julianday|unixepoch|strftime|timediff)\b[\s"'`\]]*[(/-]/i;
const PARAMETER = /[?:@$]/;
/** A time value that is spelled out, and is not the present. */
const FIXED_TIME = /^'?\d/;
/** The CASE form repeats its arguments, so nested calls could make the text grow exponentially. */
const MAX_REPEATED_CHARACTERS = 1000;

interface DateCall {
  /** The name of the built-in function. */
  readonly name: string;
  readonly range: TokenRange;
  readonly args: readonly TokenRange[];
}

/** A quick test that spares most texts the parser. */
export function mayCallDates(sql: string): boolean {
  return MAY_CALL.test(sql);
}

/**
 * Rewrites a statement, or the definition of a view, a trigger or a table's defaults. Result columns keep their
 * names and parameters their numbers. `indexes` gives the definitions of the database's indexes.
 */
export function rewriteDateCalls(sql: string, indexes: () => readonly string[]): string {
  if (!mayCallDates(sql)) return sql;
  const text = new SqlText(sql);
  const statement = parseStatement(sql, text.tokens);
  let indexed: string[] | undefined;
  // SQLite uses an index on an expression only for that very expression. It also refuses to index the present, so
  // such a call does not read the clock.
  const isIndexed = ({ range }: DateCall): boolean => {
    indexed ??= indexes().map((index) => spellingOf(new SqlText(index)));
    return indexed.some((index) => index.includes(spellingOf(text, range)));
  };
  const calls = dateCallsIn(text, statement).filter((call) => {
    const times = timeValuesOf(call);
    if (times.length === 0) return true;
    if (times.every(([start, end]) => end === start + 1 && FIXED_TIME.test(text.word(start)))) return false;
    return times.every((time) => isConstant(text, time)) || !isIndexed(call);
  });
  return calls.length === 0 ? sql : render(text, statement, calls);
}

function dateCallsIn(text: SqlText, statement: Stmt): DateCall[] {
  const tokenAt = new Map(text.tokens.map(({ span }, index) => [span.offset, index]));
  const calls: DateCall[] = [];
  walk(statement, (node) => {
    const isCall = node.type === 'FunctionCallExpr' || node.type === 'FunctionCallStarExpr';
    if (!isCall && !/^Current\w+Literal$/.test(node.type)) return true;
    const start = tokenAt.get(node.span.offset) ?? -1;
    const given = node.type === 'FunctionCallExpr' && node.args?.length ? text.items(start + 1) : [];
    const args = given.map(
      ([first, end]): TokenRange => [first + Number(/^(ALL|DISTINCT)$/.test(text.word(first))), end],
    );
    const name = (args.length === 0 && KEYWORDS.get(text.name(start))) || text.name(start);
    const isMisused =
      (isCall && node.filterOver !== undefined) ||
      (node.type === 'FunctionCallExpr' && node.orderBy !== undefined) ||
      (name === 'timediff' ? args.length !== 2 : name === 'strftime' && args.length === 0);
    // What SQLite says of a mistake should name the function that the user called.
    if (TIME_VALUES.has(name) && !isMisused) {
      calls.push({ name, range: [start, isCall ? text.next(start + 1) : start + 1], args });
    }
    return true;
  });
  if (statement.type === 'CreateIndexStmt') return [];
  if (statement.type !== 'CreateTableStmt' || statement.body.type === 'AsSelectCreateTableBody') return calls;
  // In a CHECK or a generated column, 'now' has to stay the error that SQLite makes of it.
  const defaults = text.words.flatMap((word, index) => (word === 'DEFAULT' ? index + 1 : []));
  return calls.filter(({ range: [start] }) => defaults.some((first) => first <= start && start < text.next(first)));
}

function timeValuesOf({ name, args }: DateCall): TokenRange[] {
  return args.filter((_, position) => TIME_VALUES.get(name)?.includes(position));
}

/** Whether the expression is one string or one parameter. */
function isConstant(text: SqlText, [start, end]: TokenRange): boolean {
  return end === start + 1 && /^['?:@$]/.test(text.word(start));
}

/** The tokens without their case, quotes, parentheses and table names, which SQLite ignores when it matches an index. */
function spellingOf(text: SqlText, [start, end]: TokenRange = [0, text.words.length]): string {
  let spelling = ' ';
  for (let index = start; index < end; index++) {
    if (!/^[().]$/.test(text.word(index)) && text.word(index + 1) !== '.') spelling += `${text.name(index)} `;
  }
  return spelling;
}

function render(text: SqlText, statement: Stmt, calls: readonly DateCall[]): string {
  const callAt = new Map(calls.map((call) => [call.range[0], call]));
  const { indexAt } = new ParameterList(text.tokens);
  const aliases = aliasesKeepingNames(text, statement, (name) => mayCallDates(name) || PARAMETER.test(name));

  const renderRange = ([start, end]: TokenRange): string => {
    let sql = '';
    for (let index = start; index < end; ) {
      const call = callAt.get(index);
      const parameter = indexAt.get(text.tokens[index]?.span.offset ?? -1);
      if (index > start) sql += text.gapBefore(index);
      if (call !== undefined) sql += `(${renderCall(call)})`;
      else sql += parameter === undefined ? text.source([index, index + 1]) : `?${parameter + 1} `;
      index = call?.range[1] ?? index + 1;
      sql += aliases.get(index - 1) ?? '';
    }
    return sql;
  };

  const renderCall = (call: DateCall): string => {
    const args = call.args.map(renderRange);
    const redirected = `${DATE_CALL}(${["unixepoch('subsec')", `'${call.name}'`, ...args]})`;
    const times = timeValuesOf(call);
    const mayRepeat = redirected.length <= MAX_REPEATED_CHARACTERS && text.isRepeatable(call.range);
    if (!mayRepeat || times.every((time) => isConstant(text, time))) return redirected;
    const mayBePresent = times.map((time) => `(${args[call.args.indexOf(time)]}) >= 'N'`).join(' OR ');
    return `CASE WHEN ${mayBePresent} THEN ${redirected} ELSE ${call.name}(${args}) END`;
  };

  return renderRange([0, text.words.length]);
}

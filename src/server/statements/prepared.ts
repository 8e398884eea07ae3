// What a server needs to know about a text of SQL before it hands the text to the transaction manager.

import type { Token } from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import { BoundedCache } from '../../sql/bounded-cache.js';
import { unquote } from '../../sql/names.js';
import { type Control, controlOf } from '../../sql/syntax/control.js';
import { ParameterList } from '../../sql/syntax/parameters.js';
import { parseStatement } from '../../sql/syntax/parse.js';
import { tokensOf, tokenType } from '../../sql/syntax/tokens.js';
import type { ExactValue } from '../../sql/values.js';
import type { Statement } from '../protocol/messages.js';
import { type ColumnChange, columnChangeIn } from './alter-column.js';
import { type Call, callIn } from './call.js';

/** 'change' is an UPDATE or DELETE. 'other' is a change of the schema, or a mistake that the router will report. */
type Verb = 'select' | 'insert' | 'change' | 'pragma' | 'explain' | 'other' | 'nothing';

const VERBS: Readonly<Record<string, Verb>> = {
  SELECT: 'select',
  VALUES: 'select',
  INSERT: 'insert',
  REPLACE: 'insert',
  UPDATE: 'change',
  DELETE: 'change',
  PRAGMA: 'pragma',
  EXPLAIN: 'explain',
};

const PREFIXES = [':', '@', '$'];

export class Prepared {
  readonly sql: string;
  readonly verb: Verb;
  /** It is a SELECT, or a write with RETURNING. */
  readonly returnsRows: boolean;
  /** It may have a recursive common table, which needs no keyword RECURSIVE. */
  readonly mayRecurse: boolean;
  readonly control: Control | undefined;
  /** It is libSQL's BEGIN READONLY. */
  readonly beginsReadOnly: boolean;
  readonly call: Call | undefined;
  readonly columnChange: ColumnChange | undefined;
  readonly #parameters: ParameterList;
  #indexesByName: Map<string, number[]> | undefined;

  constructor(sql: string, tokens: readonly Token[]) {
    const words = tokens.map(({ text }) => text.toUpperCase()).filter((word) => word !== ';');
    this.sql = sql;
    this.#parameters = new ParameterList(tokens);
    this.beginsReadOnly = words.length <= 3 && /^BEGIN (TRANSACTION )?READONLY$/.test(words.join(' '));
    this.control = this.beginsReadOnly ? { verb: 'begin' } : controlOf(sql);
    this.mayRecurse = words.includes('WITH') && words.includes('UNION');
    this.call = callIn(tokens);
    this.columnChange = columnChangeIn(sql, words);
    this.verb = this.call ? 'other' : verbOf(words[0], sql, tokens);
    this.returnsRows = this.verb === 'select' || (this.writesRows && words.includes('RETURNING'));
  }

  /** The server runs it, or leaves it out. Any other statement goes to the transaction manager as it is. */
  get isSpecial(): boolean {
    return this.verb === 'nothing' || !!(this.control ?? this.call ?? this.columnChange);
  }

  get writesRows(): boolean {
    return this.verb === 'insert' || this.verb === 'change';
  }

  get parameterNames(): readonly (string | undefined)[] {
    return this.#parameters.names;
  }

  /** Returns a value for each parameter. A named argument overrides a positional one. */
  bind({ args, namedArgs }: Pick<Statement, 'args' | 'namedArgs'>): readonly ExactValue[] {
    const { names, indexAt } = this.#parameters;
    if (namedArgs.length === 0 && args.length === names.length) return args;
    if (namedArgs.length === 0 || args.length > names.length) {
      const needed = `${names.length} parameter${names.length === 1 ? '' : 's'}`;
      throw new SprintError(
        'MISUSE',
        `The statement has ${needed}, and ${args.length} given. Give one value for each.`,
      );
    }
    const values: (ExactValue | undefined)[] = [...args];
    for (const [name, value] of namedArgs) for (const index of this.#indexesOf(name)) values[index] = value;
    for (const index of indexAt.values()) {
      if (values[index] === undefined)
        throw new SprintError('MISUSE', `No value is given for parameter ${names[index] ?? index + 1}.`);
    }
    return names.map((_, index) => values[index] ?? null);
  }

  /** A name without a prefix stands for the parameters of that name with any prefix. */
  #indexesOf(name: string): number[] {
    this.#indexesByName ??= indexesByName(this.#parameters.names);
    const indexes = this.#indexesByName.get(name);
    if (indexes) return indexes;
    throw new SprintError('MISUSE', `The statement has no parameter named ${JSON.stringify(name.slice(0, 100))}.`);
  }
}

const cache = new BoundedCache((sql) => {
  const tokens = tokensOf(sql);
  const wrapped = wrappedIn(tokens);
  return wrapped === undefined ? new Prepared(sql, tokens) : new Prepared(wrapped, tokensOf(wrapped));
});

export function prepare(sql: string): Prepared {
  return cache.get(sql);
}

/**
 * The clients that are built on libSQL's Rust library send only what their own parser of SQLite's grammar accepts. For
 * them, SELECT sprintdb('text') stands for the statement in its argument.
 */
function wrappedIn(tokens: readonly Token[]): string | undefined {
  const text = tokens[3];
  if (tokens.length > 6 || text?.type !== tokenType('STRING')) return undefined;
  const form = tokens.map((token) => (token === text ? '…' : token.text)).join(' ');
  return /^SELECT sprintdb \( … \)( ;)?$/i.test(form) ? unquote(text.text) : undefined;
}

function verbOf(first: string | undefined, sql: string, tokens: readonly Token[]): Verb {
  if (first === undefined) return 'nothing';
  const word = first === 'WITH' ? parseStatement(sql, tokens).type.replace('Stmt', '').toUpperCase() : first;
  return VERBS[word] ?? 'other';
}

function indexesByName(names: readonly (string | undefined)[]): Map<string, number[]> {
  const indexes = new Map<string, number[]>();
  for (const [index, name] of names.entries()) {
    if (name === undefined) continue;
    indexes.set(name, [index]);
    const bare = name.slice(1);
    if (PREFIXES.includes(name.charAt(0))) indexes.set(bare, [...(indexes.get(bare) ?? []), index]);
  }
  return indexes;
}

// The statements that SprintDB adds to SQLite's:
//   PARTITION TABLE name ON (column)    REPLICATE TABLE name    UNPARTITION TABLE name

import type { Token } from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import { fold, quoteName, unquote } from '../names.js';
import { secondStatementError, syntaxError } from '../syntax/tokens.js';
import type { Placement } from './catalog.js';

export interface PlacementStatement {
  readonly table: string;
  readonly placement: Placement;
}

/** Parses a placement statement. Returns undefined if the tokens are some other statement. */
export function placementIn(tokens: readonly Token[]): PlacementStatement | undefined {
  const verb = tokens[0]?.text.toUpperCase();
  if (verb !== 'PARTITION' && verb !== 'REPLICATE' && verb !== 'UNPARTITION') return undefined;
  let position = 1;
  const take = (pattern: RegExp): string => {
    const token = tokens[position++];
    if (token && pattern.test(token.text)) return unquote(token.text);
    const form = `${verb} TABLE name${verb === 'PARTITION' ? ' ON (column), with one column' : ''}`;
    throw new SprintError('SQLITE_ERROR', `${syntaxError(token).message}. Write ${form}.`);
  };
  const name = () => take(/^(?:[a-z_\u0080-\uffff][^']*$|(["'`]).*\1$|\[.*\]$)/is);

  take(/^table$/i);
  let table = name();
  if (fold(table) === 'main' && tokens[position]?.text === '.') {
    position += 1;
    table = name();
  }
  let placement: Placement = { type: verb === 'REPLICATE' ? 'replicated' : 'single' };
  if (verb === 'PARTITION') {
    take(/^on$/i);
    take(/^\($/);
    placement = { type: 'partitioned', column: name() };
    take(/^\)$/);
  }
  if (position < tokens.length) take(/^;$/);
  if (tokens.slice(position).some(({ text }) => text !== ';')) throw secondStatementError();
  return { table, placement };
}

export function placementSql(table: string, placement: Placement): string {
  if (placement.type === 'partitioned')
    return `PARTITION TABLE ${quoteName(table)} ON (${quoteName(placement.column)})`;
  return `${placement.type === 'replicated' ? 'REPLICATE' : 'UNPARTITION'} TABLE ${quoteName(table)}`;
}

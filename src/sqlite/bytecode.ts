// Reads a compiled statement, as EXPLAIN lists it, for the tables that it opens and the functions that it calls.

import type { Database } from 'better-sqlite3';
import type { Instruction } from './sqlite-statement.js';

export type Access =
  | {
      readonly type: 'table';
      /** The root page of the table, or of one of its indexes. */
      readonly rootPage: number;
      readonly isTemporary: boolean;
      readonly writes: boolean;
      readonly cursor: number;
    }
  | { readonly type: 'virtual'; readonly handle: string; readonly writes: boolean }
  | { readonly type: 'function'; readonly name: string };

/** The root page of sqlite_schema, and of sqlite_temp_schema. */
export const SCHEMA_PAGE = 1;

/** Virtual tables that read nothing but their arguments. */
export const PURE_MODULES = ['json_each', 'json_tree', 'jsonb_each', 'jsonb_tree'];

export function accessOf([, opcode, p1, p2, p3, p4]: Instruction): Access | undefined {
  switch (opcode) {
    case 'OpenRead':
    case 'ReopenIdx':
    case 'OpenWrite':
      return { type: 'table', rootPage: p2, isTemporary: p3 !== 0, writes: opcode === 'OpenWrite', cursor: p1 };
    case 'Clear':
      return { type: 'table', rootPage: p1, isTemporary: p2 !== 0, writes: true, cursor: -1 };
    case 'VOpen':
    case 'VUpdate':
      return { type: 'virtual', handle: p4, writes: opcode === 'VUpdate' };
    case 'Function':
    case 'PureFunc':
    case 'AggStep':
      return { type: 'function', name: p4.slice(0, p4.lastIndexOf('(')) };
    default:
      return undefined;
  }
}

/** The handle by which programs refer to a virtual table. It is empty if the name is that of no virtual table. */
export function handleOf(sqlite: Database, table: string): string {
  try {
    const program = sqlite.prepare<[], Instruction>(`EXPLAIN SELECT 1 FROM ${table}`).raw().all();
    return program.find(([, opcode]) => opcode === 'VOpen')?.[5] ?? '';
  } catch {
    return '';
  }
}

// Runs TPC-C on one in-memory SQLite, with no log, locks or network. Its rate is the ceiling for one core. It supports
// only one client.

import Sqlite from 'better-sqlite3';
import { PARTS, type PartOutput, type RunPart, transactionsOf } from './parts.js';
import { createStatements } from './schema.js';
import { type Rows, runSteps, type Steps, type Value } from './steps.js';
import type { System } from './system.js';

export function createBareSystem(): System & { readonly sqlite: Sqlite.Database } {
  const sqlite = new Sqlite(':memory:');
  sqlite.pragma('temp_store = MEMORY');
  sqlite.exec(createStatements('sqlite').join(';'));

  const prepared = new Map<string, Sqlite.Statement>();
  const all = (sql: string, params: readonly Value[] = []): Rows => {
    let statement = prepared.get(sql);
    if (statement === undefined) {
      statement = sqlite.prepare(sql);
      prepared.set(sql, statement);
    }
    if (statement.reader) return statement.all(params);
    statement.run(params);
    return [];
  };
  const run: RunPart = async (name, input) => runSteps(PARTS[name](input), all);
  const together = async <Output>(body: (run: RunPart) => Promise<Output>): Promise<Output> => {
    all('BEGIN');
    try {
      const output = await body(run);
      all('COMMIT');
      return output;
    } catch (error) {
      all('ROLLBACK');
      throw error;
    }
  };
  const atomically = sqlite.transaction((steps: Steps<unknown>) => runSteps(steps, all));
  const alone: RunPart = async (name, input) => atomically(PARTS[name](input)) as PartOutput<typeof name>;

  return {
    sqlite,
    transactions: transactionsOf({ alone, together }),
    populate: (portion) => alone('populate', portion),
    retries: 0,
    query: async (sql, params) => sqlite.prepare(sql).raw().all(params) as number[][],
    shardOf: async () => 0,
    didCommit: (error) => Promise.reject(error),
  };
}

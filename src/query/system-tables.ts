// Plans a SELECT from the system tables. The client fetches their rows from the data nodes, outside any lock, and runs
// the statement in a scratch database. A table or view of the application's that has such a name hides the system table.

import { isSystemTable, SYSTEM_TABLES } from '../protocol/inspection-messages.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Schema } from '../sql/catalog/schema.js';
import { fold } from '../sql/names.js';
import { objectNamesIn } from '../sql/syntax/object-names.js';
import type { Statement } from '../sql/syntax/statement.js';
import { toExact } from '../sql/values.js';
import { unsupported } from '../sqlite/errors.js';
import { ScratchDatabase } from './executor/scratch.js';
import { distributed, NO_RESULT, type Plan, type PlanStep, waitForAll } from './plan.js';
import type { ShardAccess } from './route.js';

/** Returns undefined unless the statement reads system tables and none of the application's. */
export function systemPlan(schema: Schema, { sql, node }: Statement): Plan | undefined {
  if (node.type !== 'SelectStmt' || !/sprintdb_/i.test(sql)) return undefined;
  const names = [...new Set(objectNamesIn(node).map(({ objName }) => fold(objName.text)))];
  const tables = names.filter(isSystemTable);
  const isStored = (name: string): boolean =>
    schema.objectsOf(name).length > 0 || /^(sqlite_|pragma_|dbstat$)/.test(name);
  if (tables.length === 0 || names.some(isStored)) return undefined;
  const explain = (): PlanStep[] => [
    ...tables.map((table): PlanStep => ['inspect', undefined, table]),
    ['finish', undefined, sql],
  ];
  return {
    route: (params) =>
      distributed(false, explain, async (access) => {
        const contents = await waitForAll(tables.map((table) => inspect(access, table)));
        return ScratchDatabase.use(access, (scratch) => {
          scratch.provide(schema.functions);
          for (const [index, table] of tables.entries()) {
            const columns = SYSTEM_TABLES[table].split(', ').map((declared) => declared.replace(/ .*/, ''));
            scratch.create(`CREATE TABLE ${table} (${SYSTEM_TABLES[table]})`);
            scratch.load(table, columns, contents[index]?.map((row) => row.map(toExact)) ?? []);
          }
          const statement = prepare(scratch, sql, tables);
          return {
            ...NO_RESULT,
            columns: statement.columns,
            rows: statement.rows(access.wantsExactResults ? params.map(toExact) : params, access.wantsExactResults),
          };
        });
      }),
  };
}

/** Gives the reason if a statement has failed because it sought a system table on a shard. */
export function explainSystemTable(error: unknown): unknown {
  const name = missingTableIn(error);
  return name !== undefined && isSystemTable(name) ? standsAlone(name) : error;
}

function inspect(access: ShardAccess, table: keyof typeof SYSTEM_TABLES) {
  if (access.inspect === undefined) throw unsupported(`${table} shows the present. Read it with db.query.`);
  return access.inspect(table);
}

/** The cached catalog may lack a table that the statement names. */
function prepare(scratch: ScratchDatabase, sql: string, [table]: readonly string[]) {
  try {
    return scratch.prepare(sql);
  } catch (error) {
    throw missingTableIn(error) === undefined ? error : standsAlone(table ?? '');
  }
}

function missingTableIn(error: unknown): string | undefined {
  const name = error instanceof SprintError && /^no such table: (?:main\.)?(.*)$/s.exec(error.message)?.[1];
  return name ? fold(name) : undefined;
}

function standsAlone(table: string): SprintError {
  return unsupported(
    `${table} is a system table. Only a SELECT that uses no other kind of table can read it, and nothing can change it.`,
  );
}

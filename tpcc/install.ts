// Creates and loads the TPC-C tables in a SprintDB database. It reuses or replaces tables that an earlier run made, and
// never touches any other table.

import { type Database, SprintError } from 'sprintdb';
import { load } from './load.js';
import { createStatements, MARK, type Scale, TABLES } from './schema.js';
import { createSprintSystem, hasProcedures } from './sprint-system.js';

const NAMES = new Set(TABLES.flatMap(({ name, index }) => (index ? [name, index.name] : [name])));

export async function install(
  db: Database,
  scale: Scale,
  progress?: (share: number) => void,
): Promise<'loaded' | 'reused'> {
  // This is one transaction, so that nobody else can create one of these tables between the check and the drop.
  const reusable = await db.transaction(
    async (tx) => {
      const schema = await tx.query<{ type: string; name: string; sql: string | null }>(
        "SELECT type, name, sql FROM sqlite_schema WHERE type <> 'trigger'",
      );
      const present = schema.rows.filter(({ name }) => NAMES.has(name.toLowerCase()));
      const foreign = present.filter(({ sql }) => !sql?.includes(MARK));
      if (foreign.length > 0) {
        const list = foreign.map(({ type, name }) => `${type} "${name}"`).join(', ');
        throw new SprintError(
          'MISUSE',
          `TPC-C needs the name of ${list}, which it did not make. Nothing was changed. Use another cluster, or leave out --attach.`,
        );
      }
      if (present.length === NAMES.size) {
        const count = async (table: string): Promise<number | undefined> =>
          (await tx.query<{ count: number }>(`SELECT count(*) AS count FROM ${table}`)).rows[0]?.count;
        if ((await count('warehouse')) === scale.warehouses && (await count('item')) === scale.items) return true;
      }
      const drops = present.filter(({ type }) => type === 'table').map(({ name }) => `DROP TABLE ${name}`);
      await tx.exec([...drops, ...createStatements('sprintdb')].join(';\n'));
      return false;
    },
    { timeoutMs: 120_000 },
  );
  if (reusable) return 'reused';
  await load(createSprintSystem(db, (await hasProcedures(db)) ? 'procedures' : 'sql'), scale, progress);
  return 'loaded';
}

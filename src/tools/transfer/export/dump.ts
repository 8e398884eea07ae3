// The shell's `.dump`: the script of an export, with the placements.

import { tmpdir } from 'node:os';
import Sqlite from 'better-sqlite3';
import type { Job } from '../../../backup/job.js';
import { withWorkFolder } from '../../../backup/work-folder.js';
import type { Database } from '../../../client/database.js';
import { explainFullDisk } from '../../../runtime/full-disk.js';
import { placementSql } from '../../../sql/catalog/placement-statement.js';
import { createsVirtualTable } from '../../../sql/catalog/virtual-tables.js';
import { fetchWhole } from './export.js';
import { creationOf } from './text-export.js';

/** `only` is the exact name of a table or view. Each statement that `write` gets ends with a line break. */
export async function dump(
  database: Database,
  only: string | undefined,
  job: Job,
  write: (statements: Iterable<string>) => Promise<void>,
): Promise<void> {
  const isWanted = (name: string): boolean => only === undefined || name === only;
  await withWorkFolder(tmpdir(), '.sprintdb.part', async (folder) => {
    const { path: whole, catalog } = await fetchWhole(database, folder, job);
    if (catalog.objects.some((object) => isWanted(object.name) && createsVirtualTable(object))) {
      job.note('This dump holds a virtual table, so load it with sprintdb import, and not with .read or a pipe.');
    }
    const placements = catalog.placements
      .filter(([table]) => isWanted(table))
      .map(([table, placement]) => `${placementSql(table, placement)};\n`);
    const sqlite = new Sqlite(whole, { readonly: true });
    function* statements(): Generator<string, void> {
      // Outside the transaction, the pragma would leave foreign keys off in the shell that reads the dump.
      yield* ['BEGIN TRANSACTION;\n', 'PRAGMA foreign_keys=OFF;\n'];
      yield* creationOf(sqlite, only);
      yield* [...placements, 'COMMIT;\n'];
    }
    try {
      await write(statements());
    } finally {
      sqlite.close();
    }
  }).catch((error: unknown) => {
    throw explainFullDisk(error, tmpdir()) ?? error;
  });
}

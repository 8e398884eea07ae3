import { test } from 'node:test';
import { temporaryFolder } from '../support/temporary-folder.js';
import { reshardAgainstSqlite } from './against-sqlite.js';

for (const [seed, counts, standbys] of [
  [2, [1, 3, 1], 0],
  [3, [3, 2, 5], 1],
]) {
  test(`${counts.join(' to ')} shards with ${standbys} standbys gives the answers of SQLite`, async () => {
    await reshardAgainstSqlite(temporaryFolder(), seed, counts, standbys);
  });
}

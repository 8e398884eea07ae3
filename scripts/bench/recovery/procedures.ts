// The recovery benchmark's data comes in buckets: rows that share a key, and so a shard.

import { procedure } from '../../../src/client/index.js';

export const BODY_BYTES = 250;
export const BUCKET_ROWS = 400;

export const SCHEMA = `
  CREATE TABLE item (bucket INTEGER, id INTEGER, body BLOB, PRIMARY KEY (bucket, id)) WITHOUT ROWID;
  CREATE TABLE tally (bucket INTEGER PRIMARY KEY, count INTEGER NOT NULL);
  PARTITION TABLE item ON (bucket);
  PARTITION TABLE tally ON (bucket);
`;

const key = (bucket: number): number => bucket;

export const fill = procedure({
  key,
  run(shard, bucket: number) {
    shard.run('INSERT INTO tally VALUES (?, 0)', [bucket]);
    for (let id = 0; id < BUCKET_ROWS; id++) {
      shard.run('INSERT INTO item VALUES (?, ?, randomblob(?))', [bucket, id, BODY_BYTES]);
    }
  },
});

export const rewrite = procedure({
  key,
  run(shard, bucket: number) {
    shard.run('UPDATE item SET body = randomblob(?) WHERE bucket = ?', [BODY_BYTES, bucket]);
    shard.run('UPDATE tally SET count = count + 1 WHERE bucket = ?', [bucket]);
  },
});

export const touch = procedure({
  key,
  run(shard, bucket: number) {
    shard.run('UPDATE tally SET count = count + 1 WHERE bucket = ?', [bucket]);
  },
});

import { procedure } from 'sprintdb';

/** Writes, and then runs a statement whose error it swallows. */
export const stubborn = procedure({
  key: () => 0,
  run(shard, sql) {
    shard.run('UPDATE account SET balance = 0 WHERE id = 0');
    try {
      shard.get(sql);
    } catch {}
  },
});

export const endless = procedure({
  key: () => 0,
  run(shard) {
    for (;;) shard.run('UPDATE account SET balance = balance + 1 WHERE id = 0');
  },
});

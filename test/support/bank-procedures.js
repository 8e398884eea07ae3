import { procedure, SprintError } from 'sprintdb';

const byId = ({ id }) => id;
let keptShard;

export const deposit = procedure({
  key: byId,
  run: (shard, { id, amount }) =>
    shard.get('UPDATE account SET balance = balance + ? WHERE id = ? RETURNING balance', [amount, id]),
});

export const balance = procedure({
  key: byId,
  run: (shard, { id }) => shard.get('SELECT balance FROM account WHERE id = ?', [id])?.balance,
});

/** Deposits 1, then misbehaves as told. */
export const misbehave = procedure({
  key: byId,
  run(shard, { id, how }) {
    shard.run('UPDATE account SET balance = balance + 1 WHERE id = ?', [id]);
    const circular = {};
    circular.self = circular;
    return {
      throw: () => raise(new RangeError('out of luck')),
      throwNothing: () => raise(undefined),
      claimConflict: () => raise(new SprintError('CONFLICT', 'not really')),
      promise: () => Promise.reject(new Error('late')),
      circular: () => circular,
      stray: () => shard.run('UPDATE account SET balance = 0 WHERE id = ?', [id + 1]),
      scan: () => shard.all('SELECT * FROM account'),
      commit: () => shard.run('COMMIT'),
      useKept: () => keptShard.run('UPDATE account SET balance = 0 WHERE id = ?', [id]),
      loop: () => {
        for (;;) shard.get('SELECT 1');
      },
    }[how]();
  },
});

export const keepShard = procedure({
  key: byId,
  run(shard) {
    keptShard = shard;
  },
});

/** Catches whatever its statement throws, the wait for a lock included. */
export const depositCarelessly = procedure({
  key: byId,
  run(shard, { id }) {
    try {
      return shard.run('UPDATE account SET balance = balance + 1 WHERE id = ?', [id]).changes;
    } catch {
      return 'swallowed';
    }
  },
});

export const addNote = procedure({
  key: byId,
  run: (shard, { id }) => shard.run('INSERT INTO note (text) VALUES (?)', [`note ${id}`]).changes,
});

export const depositAndNote = procedure({
  key: byId,
  run(shard, { id }) {
    shard.run('UPDATE account SET balance = balance + 1 WHERE id = ?', [id]);
    shard.run("INSERT INTO note (text) VALUES ('deposit')");
  },
});

function raise(thrown) {
  throw thrown;
}

// The procedure of the `hot-keys` section.

import { procedure } from 'sprintdb';

export const add = procedure({
  key: ({ id }: { id: number; amount: number }) => id,
  run: (shard, { id, amount }) =>
    shard.run('UPDATE account SET balance = balance + ? WHERE id = ?', [amount, id]).changes,
});

// An application whose procedures throw after they have returned. At its end it makes the mistake that its argument names.

import { once } from 'node:events';
import { open, procedure } from 'sprintdb';

const fail = (message) => {
  throw new Error(message);
};
const LATE = [
  (shard) => setTimeout(() => shard.run('DELETE FROM t')),
  () => setImmediate(() => setTimeout(fail, 1, 'nested')),
  () => setTimeout(async () => fail('rejected')),
  () => queueMicrotask(() => fail('microtask')),
  () => Promise.resolve().then(() => void setImmediate(fail, 'after a promise')),
];

const late = procedure({ key: () => 0, run: (shard, index) => void LATE[index](shard) });
const db = await open(':memory:', { procedures: { late } });
await db.exec('CREATE TABLE t (n); INSERT INTO t VALUES (1)');
for (const index of LATE.keys()) {
  const warned = once(process, 'warning');
  await db.call('late', index).catch(({ code }) => console.log(code));
  const [{ detail }] = await warned;
  console.log(detail.split('\n')[0]);
}
console.log((await db.query('SELECT n FROM t')).rows);
if (process.argv[2] === 'rejection') void Promise.reject(new Error('its own rejection'));
else setTimeout(fail, 1, 'its own exception');

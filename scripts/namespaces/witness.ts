// A client on one of the hosts, which is cut off along with it. For each message from its parent it tries
// to read and to write every beacon, and says what it was told.

import { connect } from '../../src/client/index.js';

export interface Testimony {
  /** The values that reads returned. Reads that failed are left out. */
  readonly read: number[];
  readonly acknowledgedWrites: number;
}

export interface Summons {
  readonly beacons: readonly number[];
  readonly timeoutMs: number;
}

const db = await connect(String(process.argv[2]), { timeoutMs: 60_000 });

async function testify({ beacons, timeoutMs }: Summons): Promise<Testimony> {
  const onEach = (sql: string) =>
    Promise.allSettled(beacons.map((id) => db.query<{ value: number }>(sql, [id], { timeoutMs })));
  // Reads go first: behind a write that cannot commit they would fail for that reason alone.
  const reads = await onEach('SELECT value FROM beacon WHERE id = ?');
  const writes = await onEach('UPDATE beacon SET visits = visits + 1 WHERE id = ?');
  return {
    read: reads.flatMap((read) => (read.status === 'fulfilled' ? read.value.rows.map(({ value }) => value) : [])),
    acknowledgedWrites: writes.filter(({ status }) => status === 'fulfilled').length,
  };
}

process.on('message', async (summons: Summons) => process.send?.(await testify(summons)));
process.on('disconnect', () => process.exit());

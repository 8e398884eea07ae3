import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { BatchCond, openHttp, openWs, WebSocket, WsClient } from '@libsql/hrana-client';
import { eventually } from '../support/eventually.js';
import { metric, serverFor } from './support.js';

const CLIENTS = {
  'HTTP and Protobuf': async ({ url }) => {
    const client = openHttp(url, undefined, undefined, undefined, 3);
    assert.equal((await client._endpointPromise).encoding, 'protobuf');
    return client;
  },
  'WebSocket and Protobuf': ({ socketUrl }) => new WsClient(new WebSocket(socketUrl, ['hrana3-protobuf'])),
  'WebSocket and JSON': ({ socketUrl }) => new WsClient(new WebSocket(socketUrl, ['hrana3'])),
};

const arrays = ({ rows }) => rows.map((row) => Array.from(row));

for (const [name, connect] of Object.entries(CLIENTS)) {
  async function streamFor(t) {
    const server = await serverFor(t);
    const client = await connect(server);
    t.after(() => client.close());
    assert.equal(await client.getVersion(), 3);
    const stream = client.openStream();
    return { ...server, client, stream };
  }

  describe(`Hrana 3 over ${name}`, () => {
    test('values, stored SQL, describe and the state of a stream', async (t) => {
      const { stream, client } = await streamFor(t);
      stream.intMode = 'bigint';
      const values = [null, 0n, -1n, 2n ** 63n - 1n, -(2n ** 63n), 3, -0.5, 1e300, '', 'é', new ArrayBuffer(0)];
      assert.deepEqual(arrays(await stream.query([`SELECT ${values.map(() => '?')}`, values])), [values]);
      const stored = (stream.storeSql ? stream : client).storeSql('INSERT INTO account VALUES (?, 0, NULL)');
      const { affectedRowCount, lastInsertRowid } = await stream.run([stored, [-(2n ** 40n)]]);
      assert.deepEqual([affectedRowCount, lastInsertRowid], [1, -(2n ** 40n)]);
      assert.equal((await stream.queryValue('SELECT last_insert_rowid()')).value, -(2n ** 40n));
      assert.equal((await client.openStream().queryValue('SELECT last_insert_rowid()')).value, 0);

      assert.deepEqual(await stream.describe('SELECT owner AS name, ?, :b FROM account WHERE id = ?4'), {
        paramNames: [undefined, ':b', undefined, '?4'],
        columns: [
          { name: 'name', decltype: 'TEXT' },
          { name: '?', decltype: undefined },
          { name: ':b', decltype: undefined },
        ],
        isExplain: false,
        isReadonly: true,
      });
      const summary = async (sql) => {
        const { columns, isReadonly, isExplain } = await stream.describe(sql);
        return [columns.length, isReadonly, isExplain];
      };
      assert.deepEqual(await summary('DELETE FROM account RETURNING id'), [1, false, false]);
      assert.deepEqual(await summary('DROP TABLE account'), [0, false, false]);
      assert.deepEqual(await summary('PRAGMA user_version = 7'), [0, false, false]);
      assert.deepEqual(await summary('PRAGMA table_info(account)'), [6, true, false]);
      assert.deepEqual(await summary('EXPLAIN DELETE FROM account'), [3, true, true]);
      assert.deepEqual(await summary('BEGIN'), [0, true, false]);
      await assert.rejects(stream.describe('SELECT missing FROM account'), /no such column/);
      await assert.rejects(stream.describe('INSERT INTO missing VALUES (1)'), /no such table/);
      assert.deepEqual(
        arrays(await stream.query('SELECT count(*), (SELECT * FROM pragma_user_version) FROM account WHERE id = 3')),
        [[1n, 0n]],
      );

      assert.equal(await stream.getAutocommit(), true);
      await stream.sequence('SAVEPOINT a; CREATE TEMP TABLE note (text TEXT); SAVEPOINT a; RELEASE a');
      assert.equal(await stream.getAutocommit(), false);
      assert.deepEqual(await summary('SELECT * FROM temp.note;'), [1, true, false]);
      await stream.sequence('DELETE FROM account; ROLLBACK TO a; DELETE FROM account WHERE id < 2; RELEASE a');
      assert.equal(await stream.getAutocommit(), true);
      assert.equal((await client.openStream().queryValue('SELECT count(*) FROM account')).value, 3);
    });

    test('conditions choose the steps, in a batch and in a cursor', async (t) => {
      const { stream } = await streamFor(t);
      for (const useCursor of [false, true]) {
        const batch = stream.batch(useCursor);
        const [good, bad, skipped] = [batch.step(), batch.step(), batch.step()];
        const answers = [
          good.queryValue('SELECT 1'),
          bad.queryValue('SELECT missing').catch(({ code }) => ({ value: code })),
          skipped.condition(BatchCond.ok(bad)).queryValue('SELECT 1'),
          ...[
            BatchCond.error(bad),
            BatchCond.or(batch, [BatchCond.ok(skipped), BatchCond.error(skipped)]),
            BatchCond.and(batch, [BatchCond.ok(good), BatchCond.not(BatchCond.error(good))]),
            BatchCond.isAutocommit(batch),
          ].map((condition) => batch.step().condition(condition).queryValue('SELECT 1')),
        ];
        await batch.execute();
        const values = (await Promise.all(answers)).map((answer) => answer?.value);
        assert.deepEqual(values, [1, 'SQLITE_ERROR', undefined, 1, undefined, 1, 1]);
      }
    });

    test('a result of many pages arrives whole, and leaves nothing behind', async (t) => {
      const { stream, url } = await streamFor(t);
      const sql = `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 150)
        SELECT i * 4 + id - 4 AS position, printf('%.1000c', 'x') FROM n, account ORDER BY 1`;
      for (const useCursor of [false, true]) {
        const batch = stream.batch(useCursor);
        const result = batch.step().query(sql);
        await batch.execute();
        const positions = (await result).rows.map(({ position }) => position);
        assert.deepEqual(
          positions,
          Array.from({ length: 600 }, (_, index) => index + 1),
        );
      }
      stream.close();
      await eventually(async () => (await metric(url, 'held_bytes')) + (await metric(url, 'streams')) === 0);
    });
  });
}

test('versions 1 and 2 work over WebSocket, and the server takes the highest that is offered', async (t) => {
  const { socketUrl } = await serverFor(t);
  const clients = [['hrana1'], ['hrana2', 'hrana1']].map((names) => new WsClient(new WebSocket(socketUrl, names)));
  clients.push(openWs(socketUrl, undefined, 3));
  const answers = [];
  for (const client of clients) {
    answers.push([await client.getVersion(), (await client.openStream().queryValue('SELECT 5')).value]);
  }
  for (const client of clients) client.close();
  assert.deepEqual(answers, [
    [1, 5],
    [2, 5],
    [3, 5],
  ]);
});

// The program of a reader thread. It is a client of the database in its own right, so it plans a read, finishes it in a
// scratch database and encodes its rows without the server's main thread.

import { parentPort, workerData } from 'node:worker_threads';
import { Database } from '../../client/database.js';
import { connect } from '../../client/open.js';
import { loadProcedures } from '../../protocol/procedure.js';
import { NO_RESULT } from '../../query/plan.js';
import type { StatementResult } from '../../query/route.js';
import { invariant } from '../../runtime/invariant.js';
import { PortNetwork } from '../../runtime/process/port-network.js';
import { RealClock } from '../../runtime/process/real-clock.js';
import { realRandom } from '../../runtime/process/real-random.js';
import { WorkQueue } from '../../runtime/process/work-queue.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { loadSqlite } from '../../runtime/sqlite-binary.js';
import type { Attempt } from '../../transaction-manager/interactive/attempt.js';
import type { StatementTask } from '../../transaction-manager/tasks.js';
import { json } from '../protocol/json.js';
import type { Pages } from '../protocol/messages.js';
import { protobufEncoding } from '../protocol/protobuf.js';
import { Bound } from '../statements/bound.js';
import { prepare } from '../statements/prepared.js';
import { type Ran, ranFrom, runBound } from '../statements/rows.js';
import { withoutShards } from './long-reads.js';
import type { FirstPage, FromReader, Question, Read, ReaderTarget, ToReader } from './messages.js';

invariant(parentPort, 'a reader runs on a worker thread');
const port = parentPort;
const database = await databaseAt(workerData as ReaderTarget);
const manager = Database.managerOf(database);
const unsent = new Map<number, Pages>();
let lastId = 0;

port.on('message', async (message: ToReader) => {
  if (message === null) {
    await database.close();
    // A procedures module may have left a timer. In a worker, this ends only the thread.
    process.exit();
  }
  const { id, question } = message;
  const reply: FromReader = await answer(question).then(
    (value) => ({ id, value }),
    (error: Error) => ({
      id,
      error:
        error instanceof SprintError
          ? { code: error.code, message: error.message }
          : { code: undefined, message: String(error.stack) },
    }),
  );
  port.postMessage(reply);
});

async function databaseAt(target: ReaderTarget): Promise<Database> {
  if ('config' in target) return connect(target.config);
  loadSqlite();
  const queue = new WorkQueue();
  const runtime = {
    clock: new RealClock(queue),
    random: realRandom,
    network: new PortNetwork(target.name, queue, target.port),
  };
  // If the embedded database fails, the whole server stops.
  const connection = {
    runtime,
    topology: target.topology,
    onFailure: () => {},
    close: async () => runtime.network.close(),
  };
  return new Database(connection, { procedures: await loadProcedures(target.procedures) });
}

async function answer(question: Question): Promise<unknown> {
  if (question.type === 'read') return (await read(question)).map(firstPageOf);
  const pages = unsent.get(question.pages);
  const page = question.type === 'next' ? await pages?.next() : pages?.close();
  if (page === undefined) unsent.delete(question.pages);
  return page;
}

async function read({ selects, state, isBinary, timeoutMs }: Read): Promise<Ran[]> {
  const encoding = isBinary ? protobufEncoding : json;
  const deadlineMs = manager.client.clock.nowMs() + timeoutMs;
  const inSnapshot = (tasks: readonly StatementTask[]): Promise<StatementResult[]> => {
    const body = ({ statements }: Attempt) => Promise.all(tasks.map((task) => statements.statement(task)));
    return manager.snapshot(body, { state, deadlineMs });
  };
  const all = selects.map(({ sql, values, delivery }) => ({ bound: new Bound(prepare(sql), values, true), delivery }));
  const [first, second] = all;
  if (first && !second) {
    // The manager itself takes a scan to the standbys, but not a recursion.
    const run = async (task: StatementTask): Promise<StatementResult> =>
      first.bound.prepared.mayRecurse
        ? ((await inSnapshot([withoutShards(task)]))[0] ?? NO_RESULT)
        : manager.statement(state, task, deadlineMs);
    return [await runBound(first.bound, first.delivery, encoding, run)];
  }
  const results = await inSnapshot(all.map(({ bound }) => bound.task()));
  return all.map(({ bound, delivery }, index) => ranFrom(bound, results[index] ?? NO_RESULT, delivery, encoding));
}

function firstPageOf({ more, ...rest }: Ran): FirstPage {
  if (more) unsent.set(++lastId, more);
  return { ...rest, more: more && lastId };
}
